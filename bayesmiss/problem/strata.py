"""A stratified survey's design, which counts its PSUs before any row is left out."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesmiss.numerics.linalg import Array, sum_by


@dataclass(frozen=True, eq=False)
class Strata:
    psu: Array  # of each row in use
    stratum: Array  # of each PSU, those with no row in use included
    lonely: str  # what a stratum with one PSU adds to the variance

    @cached_property
    def sizes(self) -> Array:
        return np.bincount(self.stratum)

    def deviations(self, totals: Array) -> Array:
        """From the PSUs' totals, rows whose cross-product is the variance."""
        sizes = self.sizes
        size = self.sizes[self.stratum][:, None]
        means = sum_by(self.stratum, len(sizes), totals) / sizes[:, None]
        found = (totals - means[self.stratum]) * np.sqrt(size / np.maximum(size - 1, 1))
        if self.lonely == "adjust":
            return np.where(size == 1, totals, found)
        if self.lonely == "average":
            # As in R's survey, the mean is over the strata that have a row in the analysis.
            in_use = sizes[np.unique(self.stratum[totals.any(axis=1)])]
            return found * np.sqrt(len(in_use) / max((in_use > 1).sum(), 1))
        return found

    def df(self, used: Array) -> int:
        """PSUs less strata, among those that have any of some rows."""
        psus = np.unique(self.psu[used])
        return len(psus) - len(np.unique(self.stratum[psus]))

    def resample(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """How often each row is drawn, and a factor for its weight (Rao and Wu, 1988)."""
        sizes = self.sizes
        order = np.argsort(self.stratum, kind="stable")
        counts = np.maximum(sizes - 1, 1)
        of_draw = np.repeat(np.arange(len(sizes)), counts)
        drawn = order[(np.cumsum(sizes) - sizes)[of_draw] + rng.integers(sizes[of_draw])]
        copies = np.bincount(drawn, minlength=len(self.stratum))
        return copies[self.psu], (sizes / counts)[self.stratum[self.psu]]
