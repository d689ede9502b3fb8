"""The least departure from missing at random, in any column and direction, that tips a conclusion.

A departure's *size* is in residual SDs of a column's normal scores. A *direction* says which column
departs, and in which rows it departs upwards and in which downwards.
"""
