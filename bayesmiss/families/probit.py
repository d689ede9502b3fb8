"""A binary response with the probit link."""

import numpy as np
from scipy.special import log_ndtr, ndtr

from bayesmiss.families.family import Family
from bayesmiss.numerics.distribution import Density, FewLevels, Predictors, Support
from bayesmiss.numerics.linalg import Array
from bayesmiss.numerics.special import LOG_ROOT_2PI


class Probit(FewLevels):
    """P(v = 1) = Phi(eta)."""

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


PROBIT = Family("probit", Probit(), ("outcome",), regression="probit", ratio="")
