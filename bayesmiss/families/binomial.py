"""A binary response with the logistic link."""

import numpy as np

from bayesmiss.families.family import Family
from bayesmiss.numerics.distribution import Density, Distribution, Predictors, Support
from bayesmiss.numerics.linalg import Array
from bayesmiss.numerics.special import expit


class Logit(Distribution):
    """P(v = 1) = expit(eta)."""

    name = "binomial"
    support = Support.BINARY
    is_canonical = True

    def density(self, v: Array, predictors: Predictors) -> Density:
        # Written in the smaller of the two probabilities, which keeps its digits in the tails.
        sign = 2 * v - 1
        signed = sign * predictors[0]
        below = np.minimum(signed, 0)
        odds = np.exp(2 * below - signed)
        total = 1 + odds
        # P(the other response) is odds / total, or 1 / total where signed is negative.
        other = np.maximum(odds, signed < 0) / total
        return Density(below - np.log(total), [sign * other], [[-odds / (total * total)]])

    def log_density(self, v: Array, predictors: Predictors) -> Array:
        eta = predictors[0]
        return np.minimum((2 * v - 1) * eta, 0) - np.log1p(np.exp(-np.abs(eta)))

    def draw(self, predictors: Predictors, rng: np.random.Generator) -> Array:
        return rng.random(predictors[0].shape) < expit(predictors[0])

    def mean(self, eta: Array) -> Array:
        return expit(eta)

    def mean_slope(self, mean: Array) -> Array:
        return mean * (1 - mean)

    def variance_of_squared_score(self, predictors: Predictors) -> Array:
        variance = self.information(predictors)
        return variance * (1 - 4 * variance)


BINOMIAL = Family(
    "binomial",
    Logit(),
    ("outcome", "covariate", "working"),
    regression="logistic",
    also_called=("logistic", "logit", "bernoulli", "binary"),
    ratio="odds ratio",
)
