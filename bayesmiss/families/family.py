"""A family: a distribution, a transform of the response, and the words for its regression."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from bayesmiss.numerics.distribution import Distribution, Support
from bayesmiss.numerics.linalg import Array

_MOST_ORDERED = 20
Use = Literal["outcome", "covariate", "working"]


@dataclass(frozen=True)
class Family:
    name: str
    distribution: Distribution
    uses: tuple[Use, ...]  # as family=, as covariate_family= and as working_family=
    is_logged: bool = False  # whether the distribution is that of the response's logarithm
    regression: str = ""  # as in "logistic regression"
    ratio: str = "ratio"  # what the exponential of a coefficient is; empty if nothing
    also_called: tuple[str, ...] = ()  # in other programs, for suggesting it
    no_maximum: str = ""  # why one of its extras diverges, and the remedy
    limit: "Family | None" = None  # the family that it then becomes
    # If it only supplies estimating equations, the family under which values are imputed.
    true_family: "Family | None" = None

    def __str__(self) -> str:
        return self.name

    @property
    def is_binary(self) -> bool:
        return (self.true_family or self).distribution.is_binary

    def transformed(self, values: Array) -> Array:
        return np.log(values) if self.is_logged else values

    def untransformed(self, v: Array) -> Array:
        return np.exp(v) if self.is_logged else v

    def unmet_need(self, distinct: Array) -> str | None:
        """What it needs of a response, if these sorted values do not have that."""
        if self.distribution.is_ordinal and len(distinct) > _MOST_ORDERED:
            return f"at most {_MOST_ORDERED} levels"
        if self.is_logged and distinct[0] <= 0:
            return "values above 0"
        unfit = {
            Support.POSITIVE: distinct[0] < 0,
            Support.COUNTS: distinct[0] < 0 or (distinct % 1).any(),
            Support.BINARY: len(distinct) > 2,
        }
        return self.distribution.support.value if unfit.get(self.distribution.support) else None
