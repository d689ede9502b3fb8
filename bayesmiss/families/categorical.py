"""A response with unordered levels: the multinomial logit."""

import numpy as np
from scipy.special import softmax

from bayesmiss.families.family import Family
from bayesmiss.numerics.distribution import Density, Distribution, Predictors, Support
from bayesmiss.numerics.linalg import Array


class Categorical(Distribution):
    """The predictors are the log odds of each level against the first."""

    name = "categorical"
    support = Support.CATEGORIES

    def density(self, v: Array, predictors: Predictors) -> Density:
        total = np.zeros_like(predictors[0])
        for other in predictors:
            total = np.logaddexp(total, other)
        shares = [np.exp(other - total) for other in predictors]
        hits = [v == level + 1 for level in range(len(predictors))]
        return Density(
            sum((hit * other for hit, other in zip(hits, predictors, strict=True)), -total),
            [hit - share for hit, share in zip(hits, shares, strict=True)],
            [[p * (q - (a == b)) for b, q in enumerate(shares)] for a, p in enumerate(shares)],
        )

    def draw(self, predictors: Predictors, rng: np.random.Generator) -> Array:
        shares = softmax(np.array([np.zeros_like(predictors[0]), *predictors]), axis=0)
        return (shares.cumsum(axis=0)[:-1] < rng.random(predictors[0].shape)).sum(axis=0)

    def start(self, x: Array, v: Array, weights: Array, offset: Array | float) -> Array:
        return np.zeros(x.shape[1] * int(v.max()))


CATEGORICAL = Family("categorical", Categorical(), ("covariate", "working"))
