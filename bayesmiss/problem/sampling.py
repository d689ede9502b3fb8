"""How the rows were sampled. Every sandwich, test and bootstrap asks this."""

from dataclasses import dataclass, replace

import numpy as np

from bayesmiss.numerics.linalg import Array, sum_by
from bayesmiss.numerics.sandwich import satterthwaite_df


@dataclass(frozen=True, eq=False)
class Sampling:
    weights: Array  # of mean 1
    is_weighted: bool = False
    clusters: Array | None = None  # codes 0, 1, ...

    @property
    def is_clustered(self) -> bool:
        return self.clusters is not None

    @property
    def needs_sandwich(self) -> bool:
        return self.is_weighted or self.is_clustered

    @property
    def n_units(self) -> int:
        """The number of independent units."""
        return len(self.weights) if self.clusters is None else int(self.clusters.max()) + 1

    def units(self, influence: Array, rows: Array | slice = slice(None)) -> Array:
        """Some rows' influence values, summed to units whose cross-product is the sandwich."""
        if self.clusters is None:
            return influence
        return sum_by(self.clusters[rows], self.n_units, influence)

    def sandwich(self, influence: Array, rows: Array | slice = slice(None)) -> Array:
        units = self.units(influence, rows)
        return units.T @ units

    def small_sample_sandwich(self, influence: Array) -> tuple[Array, Array]:
        """The covariance and the degrees of freedom, from influence that allows for leverage."""
        units = self.units(influence)
        cov = units.T @ units
        if self.is_clustered:
            count = int(units.any(axis=1).sum())
            cov *= count / max(count - 1, 1)
        return cov, satterthwaite_df(units)

    def units_used(self, influence: Array) -> int:
        """How many have a row with any influence."""
        used = influence.any(axis=1)
        return int(used.sum()) if self.clusters is None else len(np.unique(self.clusters[used]))

    def df(self, influence: Array) -> float:
        """Of the t law that goes with :meth:`sandwich`."""
        return self.units_used(influence) - 1 if self.is_clustered else np.inf

    def small_sample_factor(self, influence: Array) -> float:
        """For influence values. It is that of Stata's ``regress`` and of statsmodels."""
        if not self.is_clustered:
            return 1.0
        n, width = int(influence.any(axis=1).sum()), influence.shape[1]
        count = self.units_used(influence)
        return float(np.sqrt(count / (count - 1) * (n - 1) / (n - width)))

    def resample(self, rng: np.random.Generator) -> Array:
        """The rows of one bootstrap sample of the units."""
        drawn = rng.integers(self.n_units, size=self.n_units)
        if self.clusters is None:
            return drawn
        copies = np.bincount(drawn, minlength=self.n_units)
        return np.repeat(np.arange(len(self.clusters)), copies[self.clusters])

    def take(self, rows: Array) -> "Sampling":
        clusters = None if self.clusters is None else self.clusters[rows]
        return replace(self, weights=self.weights[rows], clusters=clusters)
