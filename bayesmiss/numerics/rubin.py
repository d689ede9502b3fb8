"""Rubin's rules."""

from dataclasses import dataclass

import numpy as np

from bayesmiss.numerics.linalg import Array


@dataclass(frozen=True, eq=False)
class Pooled:
    estimates: Array  # (imputations, terms)
    within: Array  # the mean of their covariances
    complete_df: Array | float  # the degrees of freedom with nothing missing

    @property
    def count(self) -> int:
        return len(self.estimates)

    @property
    def params(self) -> Array:
        return self.estimates.mean(axis=0)

    @property
    def between(self) -> Array:
        return np.atleast_2d(np.cov(self.estimates.T))

    @property
    def cov(self) -> Array:
        return self.within + (1 + 1 / self.count) * self.between

    @property
    def share_between(self) -> Array:
        return 1 - np.diag(self.within) / np.diag(self.cov)

    @property
    def df(self) -> Array:
        """Barnard and Rubin's (1999)."""
        share, small = self.share_between, 1 / np.asarray(self.complete_df, dtype=float)
        observed = small * (1 + 3 * small) / ((1 + small) * (1 - share))
        with np.errstate(divide="ignore"):
            return 1 / (share**2 / (self.count - 1) + observed)

    @property
    def missing_information(self) -> Array:
        return 1 - (1 - self.share_between) * (1 - 2 / (self.df + 3))
