"""Log densities of the response laws, with derivatives in their linear predictors.

A law has one or more *predictors*: the mean and the log standard deviation if Gaussian (before
truncation to positive values, if truncated), the log mean and log shape if negative binomial, the
log odds of each level against the first if categorical, and the canonical parameter otherwise.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import digamma, gammaln, log_ndtr, polygamma

from bayesmiss.numerics.linalg import Array

LOG_ROOT_2PI = 0.5 * np.log(2 * np.pi)
# The laws whose second predictor is a constant, and the name of its exponential.
SECOND_PARAMETER = {"gaussian": "sigma", "truncated_normal": "sigma", "negative_binomial": "shape"}


def expit(eta: Array) -> Array:
    """The logistic function. Unlike scipy's, it takes the complex step."""
    return 0.5 + 0.5 * np.tanh(0.5 * eta)


def inverse_link(law: str, eta: Array) -> Array:
    """An outcome's mean."""
    return eta if law == "gaussian" else np.exp(eta) if law == "poisson" else expit(eta)


def variance_function(law: str, mean: Array) -> Array:
    """The derivative of an outcome's mean in its linear predictor."""
    if law == "gaussian":
        return np.ones_like(mean)
    return mean if law == "poisson" else mean * (1 - mean)


@dataclass(frozen=True, eq=False)
class Density:
    """A log density, and its first and second derivatives by predictor."""

    log: Array
    first: list[Array]
    second: list[list[Array]]


def log_density(law: str, v: Array, predictors: Sequence[Array]) -> Array:
    """The log density alone, which for the common laws is much quicker than :func:`density`."""
    eta = predictors[0]
    if law == "gaussian":
        return -0.5 * ((v - eta) * np.exp(-predictors[1])) ** 2 - (predictors[1] + LOG_ROOT_2PI)
    if law == "binomial":
        return np.minimum((2 * v - 1) * eta, 0) - np.log1p(np.exp(-np.abs(eta)))
    return density(law, v, predictors).log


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
    if law == "truncated_normal":
        return _truncated_normal(v, eta, predictors[1])
    if law == "negative_binomial":
        return _negative_binomial(v, eta, predictors[1])
    if law == "poisson":
        mean = np.exp(eta)
        return Density(v * eta - mean - gammaln(v + 1), [v - mean], [[-mean]])
    if law == "probit":
        sign = 2 * v - 1
        log = log_ndtr(sign * eta)
        ratio = sign * np.exp(-0.5 * eta**2 - LOG_ROOT_2PI - log)
        return Density(log, [ratio], [[-ratio * (ratio + eta)]])
    if law == "binomial":
        # Written in the smaller of the two probabilities, which keeps its digits in the tails.
        sign = 2 * v - 1
        signed = sign * eta
        below = np.minimum(signed, 0)
        odds = np.exp(2 * below - signed)
        total = 1 + odds
        # The chance of the other response: odds / total, or 1 / total where signed is negative.
        other = np.maximum(odds, signed < 0) / total
        return Density(below - np.log(total), [sign * other], [[-odds / (total * total)]])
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


def _truncated_normal(v: Array, mean: Array, log_sd: Array) -> Density:
    whole, sd = density("gaussian", v, [mean, log_sd]), np.exp(log_sd)
    u = mean / sd
    kept = log_ndtr(u)
    hazard = np.exp(-0.5 * u**2 - LOG_ROOT_2PI - kept)
    bend = hazard * (u + hazard)
    cross = whole.second[0][1] + (hazard - u * bend) / sd
    return Density(
        whole.log - kept,
        [whole.first[0] - hazard / sd, whole.first[1] + hazard * u],
        [
            [whole.second[0][0] + bend / sd**2, cross],
            [cross, whole.second[1][1] - u * (hazard - u * bend)],
        ],
    )


def _negative_binomial(v: Array, log_mean: Array, log_shape: Array) -> Density:
    """The variance is mean + mean**2 / shape."""
    mean, shape = np.exp(log_mean), np.exp(log_shape)
    total, log_share = mean + shape, -np.log1p(mean / shape)
    log = gammaln(v + shape) - gammaln(shape) - gammaln(v + 1)
    excess = (v - mean) / total
    by_shape = shape * (digamma(v + shape) - digamma(shape) + log_share - excess)
    bend = polygamma(1, v + shape) - polygamma(1, shape) + (mean / shape + excess) / total
    cross = shape * mean * excess / total
    return Density(
        log + shape * log_share + v * (log_mean - np.log(total)),
        [shape * excess, by_shape],
        [[-shape * mean * (v + shape) / total**2, cross], [cross, by_shape + shape**2 * bend]],
    )
