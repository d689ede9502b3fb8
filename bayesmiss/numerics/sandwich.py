"""Sandwich errors for small samples, and the test of whether a model's own errors will do."""

import numpy as np

from bayesmiss.numerics.law import Law, Predictors
from bayesmiss.numerics.linalg import Array

# A row that fits itself exactly has no residual to inflate.
_MOST_LEVERAGE = 0.9


def leverages(x: Array, mass: Array) -> Array:
    """The diagonal of the hat matrix of a regression on ``x`` whose rows have these weights."""
    return mass * np.einsum("ij,ij->i", x @ np.linalg.inv((x.T * mass) @ x), x)


def left_out(influence: Array, leverage: Array) -> Array:
    """What leaving out each row would do, which is more than its influence as fitted."""
    return influence / (1 - np.minimum(leverage, _MOST_LEVERAGE))[:, None]


def satterthwaite_df(influence: Array) -> Array:
    """For each column, the degrees of freedom of its sum of squares. Few if a few rows make it."""
    squares = influence[influence.any(axis=1)] ** 2
    spread = np.sum((squares - squares.mean(axis=0)) ** 2, axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.fmin(2 * squares.sum(axis=0) ** 2 / spread, max(len(squares) - 1, 1))


def effective_size(weights: Array) -> float:
    """Kish's: the number of equally weighted rows that would be as informative."""
    return float(weights.sum() ** 2 / (weights @ weights)) if weights.any() else 0.0


def chance_variation(
    law: Law, reach: Array, predictors: Predictors, *, scale_fitted: bool
) -> Array:
    """The SD of a GLM's sandwich variances over its model-based ones, if the model is true.

    ``reach`` is (rows, coefficients): what a unit of each row's residual does to each
    coefficient. ``predictors`` are the law's at each row.
    """
    squares = reach**2
    total = law.information(predictors) @ squares
    kurtosis = law.variance_of_squared_score(predictors)
    if scale_fitted:
        squares = squares - squares.mean(axis=0)
    return np.sqrt(np.maximum(kurtosis, 0) @ squares**2) / total
