"""A time to an event, under proportional hazards."""

import numpy as np

from bayesmiss.families.family import Family
from bayesmiss.numerics.distribution import Density, Distribution, Predictors, Support
from bayesmiss.numerics.linalg import Array


class Hazard(Distribution):
    """The response marks the event, and the predictor is the row's log cumulative hazard.

    The density leaves out a factor of the baseline alone, in which no covariate has a part.
    """

    name = "cox"
    support = Support.EVENTS
    fewest_values = 1  # every row may have the event

    def density(self, v: Array, predictors: Predictors) -> Density:
        expected = np.exp(predictors[0])
        return Density(v * predictors[0] - expected, [v - expected], [[-expected]])

    def draw(self, predictors: Predictors, rng: np.random.Generator) -> Array:
        raise NotImplementedError("The cox distribution has no times to draw.")

    def information(self, predictors: Predictors) -> Array:
        return np.exp(predictors[0])

    def variance_of_squared_score(self, predictors: Predictors) -> Array:
        # Unbiased for the variance of the squared martingale residual less the cumulative hazard.
        hazard = self.information(predictors)
        return hazard - 2 * hazard**2 + 4 * hazard**3 / 3


COX = Family(
    "cox",
    Hazard(),
    ("outcome",),
    regression="Cox",
    ratio="hazard ratio",
    also_called=("coxph", "survival", "proportional_hazards"),
)
