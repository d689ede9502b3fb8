"""A missing outcome with a shadow variable (Zhao and Ma), and its pseudo-likelihood.

Z is the shadow variable (the instrument) and U the other covariates. Being observed may depend on
the outcome and U in any way, but not on Z given them.

A *cell* is one value of U. Its *members* are the rows that have that value, and its *donors* are
weighted values of Z that stand for the distribution of Z there. An *atom* is one value of Z in one
cell. Each cell has a small linear system on a grid of outcomes, whose solution corrects its
members' scores.
"""
