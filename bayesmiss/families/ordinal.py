"""Ordered levels with proportional odds."""

from itertools import accumulate

import numpy as np
from scipy.special import expit, log_expit, logit

from bayesmiss.families.family import Family
from bayesmiss.numerics.distribution import Density, Extra, FewLevels, Predictors, Support
from bayesmiss.numerics.linalg import Array


class Ordinal(FewLevels):
    """P(v <= k) = expit(c[k] - eta), where c[0] = 0 and the extras are the steps between the cuts.

    So the intercept is minus the first of the usual cut points.
    """

    name = "ordinal"
    support = Support.ORDERED

    @property
    def extras(self) -> tuple[Extra, ...]:
        return tuple(Extra(f"gap_{k}", "log_normal") for k in range(1, self.levels - 1))

    def with_levels(self, count: int) -> "Ordinal":
        return Ordinal(count)

    def density(self, v: Array, predictors: Predictors) -> Density:
        """P(v) = expit(upper) expit(-lower) (1 - exp(-step)), by the level's cuts less eta."""
        eta = predictors[0]
        steps = [np.exp(each) for each in predictors[1:]]
        in_upper = [step * (v > k) for k, step in enumerate(steps)]
        in_lower = [step * (v > k + 1) for k, step in enumerate(steps)]
        upper = np.where(v < self.levels - 1, sum(in_upper, -eta), np.inf)
        lower = np.where(v > 0, sum(in_lower, -eta), -np.inf)
        above, below = expit(-upper), expit(lower)
        var_upper, var_lower = above * (1 - above), below * (1 - below)

        # By predictor, the derivatives of the two ends.
        ends = [(-1.0, -1.0), *zip(in_upper, in_lower, strict=True)]
        log = log_expit(upper) + log_expit(-lower)
        first = [above * a - below * b for a, b in ends]
        second = [[-var_upper * a * c - var_lower * b * d for c, d in ends] for a, b in ends]
        for k, step in enumerate(steps, start=1):
            is_own = v == k
            share = -np.expm1(-step)
            slope = step * np.exp(-step) / share
            log = log + is_own * np.log(share)
            second[k][k] = second[k][k] + first[k] + is_own * slope * (1 - step / share)
            first[k] = first[k] + is_own * slope
        return Density(log, first, second)

    def means(self, predictors: Predictors) -> Array:
        return np.diff(self._at_most(predictors), prepend=0, append=1)

    def draw(self, predictors: Predictors, rng: np.random.Generator) -> Array:
        return (self._at_most(predictors) < rng.random(predictors[0].shape)[..., None]).sum(axis=-1)

    def start(self, x: Array, v: Array, weights: Array, offset: Array | float) -> Array:
        shares = weights / weights.sum()
        by_level = np.bincount(v.astype(int), shares, self.levels) + 1e-4
        cuts = logit(np.cumsum(by_level)[:-1] / by_level.sum())
        return np.append(-cuts[0] * shares @ x, np.log(np.diff(cuts)))

    def _at_most(self, predictors: Predictors) -> Array:
        cuts = accumulate(map(np.exp, predictors[1:]), initial=0.0)
        return np.stack([expit(cut - predictors[0]) for cut in cuts], axis=-1)


ORDINAL = Family(
    "ordinal",
    Ordinal(),
    ("outcome", "covariate"),
    regression="proportional odds",
    ratio="cumulative odds ratio",
    also_called=("ordered", "ologit", "polr", "cumulative", "proportional_odds"),
    no_maximum=(
        "a level is absent from the complete rows, or is predicted without error. Merge it with "
        "its neighbour"
    ),
)
