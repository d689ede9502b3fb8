"""The curved columns of a natural cubic spline."""

import numpy as np

from bayesmiss.numerics.linalg import Array

_SHARES = (0.05, 0.35, 0.65, 0.95)


def quantile_knots(values: Array, weights: Array) -> Array:
    """Up to four knots. They move smoothly with the weights, and ties count as weights do."""
    distinct, which = np.unique(values, return_inverse=True)
    mass = np.bincount(which, weights)
    middles = (np.cumsum(mass) - mass / 2) / mass.sum()
    return np.unique(np.interp(_SHARES, middles, distinct))


def natural_spline(values: Array, knots: Array) -> Array:
    """Two columns fewer than there are knots. Beyond the outer knots each is a straight line."""
    cubes = np.maximum(values[:, None] - knots, 0) ** 3
    slopes = (cubes[:, :-1] - cubes[:, -1:]) / (knots[-1] - knots[:-1])
    return slopes[:, :-1] - slopes[:, -1:]
