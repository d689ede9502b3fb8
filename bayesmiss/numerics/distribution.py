"""What a response's distribution must provide. The distributions are in ``bayesmiss.families``.

Each is given by its *predictors*. The first is the linear predictor; a categorical distribution has
one for each level but the first. After those come the logarithms of its *extras*, which are the
same in every row.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum
from typing import ClassVar, Literal

import numpy as np

from bayesmiss.numerics.linalg import Array

Predictors = Sequence[Array]


class Support(Enum):
    """The values that a distribution takes, which choose its nodes and proposals."""

    REAL = "numbers"
    POSITIVE = "values from 0 up"
    COUNTS = "whole numbers from 0 up"
    BINARY = "exactly two values"
    ORDERED = "ordered levels"
    CATEGORIES = "levels"
    EVENTS = "events at known times"


@dataclass(frozen=True)
class Extra:
    """A positive parameter beside the coefficients, such as an SD."""

    name: str
    prior: Literal["half_normal", "log_normal"]


@dataclass(frozen=True, eq=False)
class Density:
    """A log density, and its first and second derivatives by predictor."""

    log: Array
    first: list[Array]
    second: list[list[Array]]


@dataclass(frozen=True)
class Distribution(ABC):
    name: ClassVar[str]
    support: ClassVar[Support]
    is_normal: ClassVar[bool] = False  # then fits and integrals have closed forms
    # Whether the coefficients' score is x (v - mean), up to a factor that is the same in every row.
    is_canonical: ClassVar[bool] = False
    fewest_values: ClassVar[int] = 2  # distinct ones, that a response must have

    @property
    def extras(self) -> tuple[Extra, ...]:
        return ()

    def with_levels(self, count: int) -> "Distribution":
        """For a response with so many levels, if its extras depend on that."""
        return self

    @abstractmethod
    def density(self, v: Array, predictors: Predictors) -> Density:
        """At responses ``v``, which broadcast against the predictors."""

    @abstractmethod
    def draw(self, predictors: Predictors, rng: np.random.Generator) -> Array:
        """One response for each value of the predictors."""

    def log_density(self, v: Array, predictors: Predictors) -> Array:
        """A subclass overrides this if it is much quicker without the derivatives."""
        return self.density(v, predictors).log

    def start(self, x: Array, v: Array, weights: Array, offset: Array | float) -> Array:
        """Parameters to search from. The columns of ``x`` are orthonormal under the weights."""
        return np.zeros(x.shape[1] + len(self.extras))

    def mean(self, eta: Array) -> Array:
        """The inverse link, for an outcome. A canonical one takes the complex step."""
        raise NotImplementedError(f"The {self.name} distribution has no mean of one predictor.")

    def means(self, predictors: Predictors) -> Array:
        """What is averaged, along a last axis: the mean, or each ordered level's probability."""
        return self.mean(predictors[0])[..., None]

    def mean_slope(self, mean: Array) -> Array:
        """With a canonical link: the mean's derivative, which is also the variance function."""
        raise NotImplementedError(f"The {self.name} distribution is not canonical.")

    def information(self, predictors: Predictors) -> Array:
        """The variance of the linear predictor's score; if normal, at an SD of 1."""
        return self.mean_slope(self.mean(predictors[0]))

    def variance_of_squared_score(self, predictors: Predictors) -> Array:
        """On the same scale. It gives a sandwich's sampling variance under a true model."""
        raise NotImplementedError(f"The {self.name} distribution is not an outcome's.")

    def cdf(self, v: Array, predictors: Predictors) -> Array:
        """For a distribution of numbers or counts."""
        raise NotImplementedError(f"The {self.name} distribution has no order.")

    def quantile(self, probability: Array, predictors: Predictors) -> Array:
        """For a distribution of counts."""
        raise NotImplementedError(f"The {self.name} distribution is not one of counts.")

    @property
    def is_continuous(self) -> bool:
        return self.support in (Support.REAL, Support.POSITIVE)

    @property
    def is_count(self) -> bool:
        return self.support is Support.COUNTS

    @property
    def is_binary(self) -> bool:
        return self.support is Support.BINARY

    @property
    def is_ordinal(self) -> bool:
        return self.support is Support.ORDERED

    @property
    def is_categorical(self) -> bool:
        return self.support is Support.CATEGORIES

    @property
    def is_hazard(self) -> bool:
        return self.support is Support.EVENTS

    @property
    def has_levels(self) -> bool:
        return self.is_binary or self.is_ordinal or self.is_categorical


@dataclass(frozen=True)
class FewLevels(Distribution):
    """A distribution whose score's moments are sums over its levels."""

    levels: int = 2

    def information(self, predictors: Predictors) -> Array:
        return self._score_moment(predictors, 2)

    def variance_of_squared_score(self, predictors: Predictors) -> Array:
        return self._score_moment(predictors, 4) - self.information(predictors) ** 2

    def _score_moment(self, predictors: Predictors, power: int) -> Array:
        at = [self.density(np.full_like(predictors[0], k), predictors) for k in range(self.levels)]
        return np.sum([np.exp(each.log) * each.first[0] ** power for each in at], axis=0)
