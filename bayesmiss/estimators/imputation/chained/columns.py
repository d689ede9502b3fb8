"""One column of the chain, and the predictors that it gives the others."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from bayesmiss.numerics.linalg import Array, independent_columns, triangular_factor
from bayesmiss.numerics.splines import natural_spline, quantile_knots

_SPIKE_SHARE = 0.15
_FEWEST_FOR_SPIKE = 7  # distinct values


def normal_scores(counts: Array) -> Array:
    """For ordered values with these counts."""
    return ndtri((np.cumsum(counts) - counts / 2) / counts.sum())


def spiked_ends(counts: Array) -> list[int]:
    """The first or last of some ordered values, where it has far more than a value's share."""
    if len(counts) < _FEWEST_FOR_SPIKE:
        return []
    return [end for end in (0, len(counts) - 1) if counts[end] > _SPIKE_SHARE * counts.sum()]


@dataclass(frozen=True, eq=False)
class ChainColumn:
    name: str
    values: Array  # NaN where missing; a category's codes
    is_category: bool = False
    is_ordered: bool = False
    logged: bool = False  # whether it is positive, and the formula takes its logarithm
    limits: tuple[float, float] = (-np.inf, np.inf)

    @cached_property
    def missing(self) -> Array:
        return np.isnan(self.values)

    @cached_property
    def _distinct(self) -> tuple[Array, Array]:
        return np.unique(self.values[~self.missing], return_counts=True)

    @property
    def support(self) -> Array:
        return self._distinct[0]

    @property
    def is_unordered(self) -> bool:
        return self.is_category and not self.is_ordered and len(self.support) > 2

    @property
    def has_spike(self) -> bool:
        return not self.is_category and bool(spiked_ends(self._distinct[1]))

    def on_scale(self, values: Array) -> Array:
        """The scale on which it is taken to be linear in the other columns."""
        return np.log(values) if self.logged else values

    def from_scale(self, values: Array) -> Array:
        """Back again, and kept to what the column can hold."""
        values = np.exp(values) if self.logged else values
        return np.clip(np.round(values) if self._is_whole else values, *self.limits)

    def linear(self, values: Array) -> Array:
        """The column standardised, or an indicator for each of its levels but the first."""
        centre, scale = self._moments
        return (self._unscaled(values) - centre) / scale

    def curves(self, values: Array) -> Array:
        """Its normal score, splines of that, and its spikes: orthonormal, beyond the linear."""
        if self._curves_at_support is None:
            return np.empty((0, len(values)))
        return np.array([np.interp(values, self.support, each) for each in self._curves_at_support])

    def _unscaled(self, values: Array) -> Array:
        if self.is_category:
            return (values == self.support[1:, None]).astype(float)
        return self.on_scale(values)[None]

    @cached_property
    def _is_whole(self) -> bool:
        return not (self.support % 1).any()

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        observed = self._unscaled(self.values[~self.missing])
        spread = observed.std(axis=1, keepdims=True)
        return observed.mean(axis=1, keepdims=True), np.where(spread > 0, spread, 1.0)

    @cached_property
    def _curves_at_support(self) -> Array | None:
        support, counts = self._distinct
        if self.is_category or len(support) < 3:
            return None
        scores = normal_scores(counts)
        spikes = [np.arange(len(support)) == end for end in spiked_ends(counts)]
        spline = natural_spline(scores, quantile_knots(scores, counts))
        x = np.column_stack([np.ones(len(support)), *self.linear(support), scores, spline, *spikes])
        root = np.sqrt(counts / counts.sum())[:, None]
        x = x[:, independent_columns(x * root, 1e-5)]
        return (x @ np.linalg.inv(triangular_factor(x * root)))[:, 2:].T if x.shape[1] > 2 else None
