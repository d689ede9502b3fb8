"""Counts that vary more than Poisson ones, with the log link."""

import numpy as np
from scipy.special import betainc, digamma, gammaln, polygamma

from bayesmiss.families.family import Family
from bayesmiss.families.poisson import POISSON
from bayesmiss.numerics.distribution import Density, Distribution, Extra, Predictors, Support
from bayesmiss.numerics.linalg import Array


class NegativeBinomial(Distribution):
    """The predictors are the log mean and the log shape. The variance is mean + mean**2 / shape."""

    name = "negative_binomial"
    support = Support.COUNTS
    extras = (Extra("shape", "log_normal"),)

    def density(self, v: Array, predictors: Predictors) -> Density:
        mean, shape = map(np.exp, predictors)
        total = mean + shape
        log_share = -np.log1p(mean / shape)
        log = gammaln(v + shape) - gammaln(shape) - gammaln(v + 1)
        excess = (v - mean) / total
        by_shape = shape * (digamma(v + shape) - digamma(shape) + log_share - excess)
        trigamma = polygamma(1, v + shape) - polygamma(1, shape)
        twice_by_shape = by_shape + shape**2 * (trigamma + (mean / shape + excess) / total)
        cross = shape * mean * excess / total
        return Density(
            log + shape * log_share + v * (predictors[0] - np.log(total)),
            [shape * excess, by_shape],
            [[-shape * mean * (v + shape) / total**2, cross], [cross, twice_by_shape]],
        )

    def log_density(self, v: Array, predictors: Predictors) -> Array:
        log_mean, log_shape = predictors
        shape = np.exp(log_shape)
        log_odds = log_mean - log_shape
        ways = gammaln(v + shape) - gammaln(shape) - gammaln(v + 1)
        return ways + v * log_odds - (v + shape) * np.logaddexp(0, log_odds)

    def draw(self, predictors: Predictors, rng: np.random.Generator) -> Array:
        log_mean = predictors[0]
        shape = np.exp(predictors[1])
        frailty = rng.gamma(shape, 1 / shape, log_mean.shape)
        return POISSON.distribution.draw([log_mean + np.log(np.maximum(frailty, 1e-300))], rng)

    def start(self, x: Array, v: Array, weights: Array, offset: Array | float) -> Array:
        return np.append(POISSON.distribution.start(x, v, weights, offset), 0.0)

    def mean(self, eta: Array) -> Array:
        return np.exp(eta)

    def information(self, predictors: Predictors) -> Array:
        mean, shape = map(np.exp, predictors)
        return mean * shape / (mean + shape)

    def variance_of_squared_score(self, predictors: Predictors) -> Array:
        mean, shape = map(np.exp, predictors)
        excess_kurtosis = 6 / shape + 1 / (mean + mean**2 / shape)
        return self.information(predictors) ** 2 * (2 + excess_kurtosis)

    def cdf(self, v: Array, predictors: Predictors) -> Array:
        mean, shape = map(np.exp, predictors)
        return betainc(shape, v + 1, shape / (shape + mean))

    def quantile(self, probability: Array, predictors: Predictors) -> Array:
        from scipy.stats import nbinom

        mean = np.exp(np.minimum(predictors[0], 30))
        shape = np.exp(predictors[1])
        return np.maximum(nbinom.ppf(probability, shape, shape / (shape + mean)), 0)


NEGATIVE_BINOMIAL = Family(
    "negative_binomial",
    NegativeBinomial(),
    ("outcome", "covariate", "working"),
    regression="negative binomial",
    also_called=("nb", "nb2", "nbinom", "nbinomial", "nbreg", "negbin", "negbinom", "negbinomial"),
    ratio="rate ratio",
    no_maximum="the counts vary no more than Poisson ones. Use the family 'poisson'",
    limit=POISSON,
)
