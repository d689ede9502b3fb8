"""Log densities of the response laws, with derivatives in their linear predictors.

A law has one or more *predictors*: the mean and the log standard deviation if Gaussian, the
log odds of each level against the first if categorical, and the canonical parameter otherwise.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

from bayesmiss.numerics.linalg import Array

LOG_ROOT_2PI = 0.5 * np.log(2 * np.pi)


def expit(eta: Array) -> Array:
    """The logistic function. Unlike scipy's, it takes the complex step."""
    return 0.5 + 0.5 * np.tanh(0.5 * eta)


@dataclass(frozen=True, eq=False)
class Density:
    """A log density, and its first and second derivatives by predictor."""

    log: Array
    first: list[Array]
    second: list[list[Array]]


def density(law: str, v: Array, predictors: Sequence[Array]) -> Density:
    """Evaluate a law at responses ``v``, which broadcast against the predictors."""
    eta = predictors[0]
    if law == "gaussian":
        precision = np.exp(-2 * predictors[1])
        slope = (v - eta) * precision
        square = (v - eta) * slope
        cross = -2 * slope
        return Density(
            -0.5 * square - (predictors[1] + LOG_ROOT_2PI),
            [slope, square - 1],
            [[-precision, cross], [cross, -2 * square]],
        )
    if law == "poisson":
        mean = np.exp(eta)
        return Density(v * eta - mean - gammaln(v + 1), [v - mean], [[-mean]])
    if law == "binomial":
        # Written in the smaller of the two probabilities, which keeps its digits in the tails.
        sign = 2 * v - 1
        signed = sign * eta
        odds = np.exp(-np.abs(eta))
        small = odds / (1 + odds)
        return Density(
            np.minimum(signed, 0) - np.log1p(odds),
            [sign * np.where(signed > 0, small, 1 - small)],
            [[small * (small - 1)]],
        )
    total = np.zeros_like(eta)
    for other in predictors:
        total = np.logaddexp(total, other)
    shares = [np.exp(other - total) for other in predictors]
    hits = [v == level + 1 for level in range(len(predictors))]
    return Density(
        sum((hit * other for hit, other in zip(hits, predictors, strict=True)), -total),
        [hit - share for hit, share in zip(hits, shares, strict=True)],
        [[p * (q - (a == b)) for b, q in enumerate(shares)] for a, p in enumerate(shares)],
    )
