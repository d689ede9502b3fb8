"""Summing the missing values out: where the nodes go, and the data laid out at them."""
