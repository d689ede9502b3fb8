"""A binary response with the probit link."""

import numpy as np
from scipy.special import log_ndtr, ndtr

from bayesmiss.families.family import Family
from bayesmiss.numerics.distribution import Density, Distribution, Predictors, Support, score_moment
from bayesmiss.numerics.linalg import Array
from bayesmiss.numerics.special import LOG_ROOT_2PI


class Probit(Distribution):
    name = "probit"
    support = Support.BINARY

    def density(self, v: Array, predictors: Predictors) -> Density:
        eta = predictors[0]
        sign = 2 * v - 1
        log = log_ndtr(sign * eta)
        ratio = sign * np.exp(-0.5 * eta**2 - LOG_ROOT_2PI - log)
        return Density(log, [ratio], [[-ratio * (ratio + eta)]])

    def draw(self, predictors: Predictors, rng: np.random.Generator) -> Array:
        return rng.random(predictors[0].shape) < ndtr(predictors[0])

    def mean(self, eta: Array) -> Array:
        return ndtr(eta)

    def information(self, predictors: Predictors) -> Array:
        return score_moment(self, 2, predictors, 2)

    def variance_of_squared_score(self, predictors: Predictors) -> Array:
        return score_moment(self, 2, predictors, 4) - self.information(predictors) ** 2


PROBIT = Family("probit", Probit(), ("outcome",), regression="probit", ratio="")
