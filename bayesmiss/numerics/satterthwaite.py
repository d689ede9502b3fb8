"""Satterthwaite's degrees of freedom, for any weighted sums of a mixed model's coefficients."""

from dataclasses import dataclass

import numpy as np

from bayesmiss.numerics.linalg import Array


@dataclass(frozen=True, eq=False)
class Satterthwaite:
    cov: Array
    slopes: Array  # its derivatives in parameters that have independent unit errors

    @property
    def df(self) -> Array:
        noise = np.sum(np.diagonal(self.slopes, axis1=1, axis2=2) ** 2, axis=0)
        return 2 * np.diag(self.cov) ** 2 / noise

    def transformed(self, matrix: Array) -> "Satterthwaite":
        return Satterthwaite(matrix @ self.cov @ matrix.T, matrix @ self.slopes @ matrix.T)

    @property
    def joint_df(self) -> float:
        """For the F test that all the terms are 0 (Fai and Cornelius, 1996)."""
        each = self.transformed(np.linalg.eigh(self.cov)[1].T).df
        if (each <= 2).any():
            return 2.0
        expected = np.sum(each / (each - 2))
        return float(2 * expected / (expected - len(each)))
