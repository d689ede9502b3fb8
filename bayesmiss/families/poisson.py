"""Counts whose variance is their mean, with the log link."""

import numpy as np
from scipy.special import gammaln, pdtr

from bayesmiss.families.family import Family
from bayesmiss.numerics.distribution import Density, Distribution, Predictors, Support
from bayesmiss.numerics.linalg import Array


class Poisson(Distribution):
    """The predictor is the log mean."""

    name = "poisson"
    support = Support.COUNTS
    is_canonical = True

    def density(self, v: Array, predictors: Predictors) -> Density:
        eta = predictors[0]
        mean = np.exp(eta)
        return Density(v * eta - mean - gammaln(v + 1), [v - mean], [[-mean]])

    def draw(self, predictors: Predictors, rng: np.random.Generator) -> Array:
        # numpy cannot draw from a mean beyond about exp(43), which a prior can reach.
        return rng.poisson(np.exp(np.minimum(predictors[0], 40)))

    def start(self, x: Array, v: Array, weights: Array, offset: Array | float) -> Array:
        root = np.sqrt(weights / weights.sum())
        return x.T @ (root**2 * (np.log(v + 0.5) - offset))

    def mean(self, eta: Array) -> Array:
        return np.exp(eta)

    def mean_slope(self, mean: Array) -> Array:
        return mean

    def variance_of_squared_score(self, predictors: Predictors) -> Array:
        variance = self.information(predictors)
        return variance + 2 * variance**2

    def cdf(self, v: Array, predictors: Predictors) -> Array:
        return pdtr(v, np.exp(predictors[0]))

    def quantile(self, probability: Array, predictors: Predictors) -> Array:
        from scipy.stats import poisson

        return np.maximum(poisson.ppf(probability, np.exp(np.minimum(predictors[0], 30))), 0)


POISSON = Family(
    "poisson",
    Poisson(),
    ("outcome", "covariate", "working"),
    regression="Poisson",
    ratio="rate ratio",
)
