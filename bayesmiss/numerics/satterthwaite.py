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

    def kenward_roger_test(self) -> tuple[float, float]:
        """The factor on Wald's F for all the terms, and its denominator's degrees of freedom.

        Kenward and Roger (1997) match two moments of the statistic to those of an F distribution.
        None has them unless the factor is positive and the degrees of freedom are above 2.
        """
        q = len(self.cov)
        relative = np.linalg.solve(self.cov, self.slopes)
        a1 = np.sum(np.trace(relative, axis1=1, axis2=2) ** 2)
        a2 = np.sum(relative * relative.mT)
        b = (a1 + 6 * a2) / (2 * q)
        g = ((q + 1) * a1 - (q + 4) * a2) / ((q + 2) * a2)
        c1, c2, c3 = np.array([g, q - g, q + 2 - g]) / (3 * q + 2 - 2 * g)
        with np.errstate(divide="ignore", invalid="ignore"):
            rho = (1 - a2 / q) ** 2 * (1 + c1 * b) / (q * (1 - c2 * b) ** 2 * (1 - c3 * b))
            df = 4 + (q + 2) / (q * rho - 1)
            return float(df * (1 - a2 / q) / (df - 2)), float(df)
