"""The observed values of a column in bins, and the choice of a donor among them."""

from dataclasses import dataclass

import numpy as np

from bayesmiss.estimators.imputation.chained.columns import normal_scores, spiked_ends
from bayesmiss.numerics.linalg import Array

MOST_BINS = 20
_CUTS = np.linspace(-2.6, 2.6, MOST_BINS - 1)  # of normal scores
_STEEPEST = 8.0  # change in log density across one bin


@dataclass(frozen=True, eq=False)
class Bins:
    which: Array  # the bin of each observed row
    mass: Array  # each bin's weight
    means: Array
    spikes: tuple[int, ...]  # the bins that are one very common value
    donors: Array  # the observed values in order
    cumulative_weights: Array  # and the weight up to and including each
    is_exact: bool  # whether each bin is one value

    @classmethod
    def of(cls, values: Array, weights: Array, *, is_category: bool) -> "Bins":
        distinct, place, counts = np.unique(values, return_inverse=True, return_counts=True)
        ends = [] if is_category else spiked_ends(counts)
        is_exact = is_category or len(distinct) <= MOST_BINS
        label = np.arange(len(distinct))
        if not is_exact:
            label = np.searchsorted(_CUTS, normal_scores(counts))
            label[ends] += np.where(np.array(ends) == 0, -1, 1).astype(int)
            label = np.unique(label, return_inverse=True)[1]
        spikes = tuple(label[ends].tolist())
        return cls._from_labels(values, weights, label[place], spikes, is_exact)

    @classmethod
    def by_rank(cls, values: Array, weights: Array) -> "Bins":
        """With ties broken, so that any values of this number give as many bins."""
        label = np.empty(len(values), dtype=int)
        cut = np.searchsorted(_CUTS, normal_scores(np.ones(len(values))))
        label[np.argsort(values, kind="stable")] = np.unique(cut, return_inverse=True)[1]
        return cls._from_labels(values, weights, label, (), False)

    @classmethod
    def _from_labels(
        cls, values: Array, weights: Array, which: Array, spikes: tuple[int, ...], is_exact: bool
    ) -> "Bins":
        mass = np.bincount(which, weights)
        order = np.argsort(values, kind="stable")
        means = np.unique(values) if is_exact else np.bincount(which, weights * values) / mass
        # A spike must stay exactly what it is, for a term such as I(u > 0).
        means[list(spikes)] = [values.min() if k == 0 else values.max() for k in spikes]
        return cls(which, mass, means, spikes, values[order], np.cumsum(weights[order]), is_exact)

    def __len__(self) -> int:
        return len(self.mass)

    def draw(self, probabilities: Array, uniforms: Array) -> tuple[Array, Array]:
        """Each row's bin and value, from its probabilities by bin. Both rise with its uniform."""
        below = np.cumsum(probabilities, axis=0)
        rows = np.arange(len(uniforms))
        k = np.minimum((below < uniforms).sum(axis=0), len(self) - 1)
        if self.is_exact:
            return k, self.means[k]
        share = np.clip(1 - (below[k, rows] - uniforms) / probabilities[k, rows], 1e-9, 1 - 1e-9)
        share = self._tilted(share, probabilities, k)
        start = np.cumsum(self.mass) - self.mass
        place = np.searchsorted(self.cumulative_weights, start[k] + share * self.mass[k])
        return k, self.donors[np.minimum(place, len(self.donors) - 1)]

    def _tilted(self, share: Array, probabilities: Array, k: Array) -> Array:
        """Carry the distribution's slope between bins on into each bin.

        Donors chosen evenly would be unrelated to the predictors within a bin. That takes about
        1% off the slopes of the imputed rows, which a large sample can see.
        """
        first = int(0 in self.spikes)
        last = len(self) - 1 - int(len(self) - 1 in self.spikes)
        low = np.clip(k - 1, first, last)
        high = np.clip(k + 1, first, last)
        rows = np.arange(len(k))
        ratio = (
            probabilities[high, rows]
            / self.mass[high]
            / (probabilities[low, rows] / self.mass[low])
        )
        slope = np.clip(np.log(ratio) / np.maximum(high - low, 1), -_STEEPEST, _STEEPEST)
        slope = np.where(np.abs(slope) < 1e-6, 1e-6, slope)
        return np.log1p(share * np.expm1(slope)) / slope
