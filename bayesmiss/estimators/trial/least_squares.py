"""The analysis of a grid with no gaps, and the two shortcuts that go straight to it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesmiss.errors import ConvergenceError
from bayesmiss.nuisance.panel import Panel
from bayesmiss.numerics.linalg import Array, dependent_columns
from bayesmiss.numerics.repeated.records import cross_products
from bayesmiss.problem.estimate import Estimate
from bayesmiss.problem.findings import Findings
from bayesmiss.problem.problem import Problem
from bayesmiss.request.options import Options


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """If each visit has its own coefficients, this is an analysis of covariance at each."""

    x: Array  # (subjects, visits, coefficients)

    @cached_property
    def products(self) -> Array:
        """For each pair of visits, the sum of x[j] x[l]'."""
        return cross_products(self.x, self.x)

    @cached_property
    def inverse(self) -> Array:
        return np.linalg.inv(self.weighted(np.eye(self.x.shape[1])))

    @property
    def df(self) -> float:
        subjects, visits, width = self.x.shape
        return subjects - width / visits

    def weighted(self, matrix: Array) -> Array:
        """The sum over subjects of X' matrix X."""
        return (matrix.ravel() @ self.products).reshape(self.x.shape[2], -1)

    def coefficients(self, y: Array) -> Array:
        return self.inverse @ np.tensordot(y, self.x, 2)

    def cov(self, residuals: Array) -> Array:
        """It allows for any covariance of the visits that is the same in every subject."""
        return self.inverse @ self.weighted(residuals.T @ residuals / self.df) @ self.inverse

    def influence(self, residuals: Array) -> Array:
        return np.einsum("ij,ijp->ip", residuals, self.x) @ self.inverse

    @cached_property
    def deletion(self) -> Array:
        """Times a subject's residuals, this is the fall in the coefficients without the subject."""
        reach = self.x @ self.inverse
        room = np.eye(self.x.shape[1]) - reach @ self.x.mT
        if np.linalg.eigvalsh(room).min() < 1e-8:
            raise ConvergenceError(
                "One subject alone determines a coefficient, so there is no jackknife. Merge the "
                "rare level, or remove its term."
            )
        return np.linalg.solve(room, reach).mT


def completers(problem: Problem, options: Options) -> Estimate:
    """Analyse the subjects who were seen at every visit. Biased unless dropout is haphazard."""
    panel = Panel.of(problem)
    return _shortcut(panel, panel.y, "missed a visit")


def locf(problem: Problem, options: Options) -> Estimate:
    """Carry each last observation forward. Biased unless outcomes would have stood still."""
    panel = Panel.of(problem)
    latest = np.maximum.accumulate(panel.observed * np.arange(panel.trial.n_visits), axis=1)
    carried = np.take_along_axis(panel.y, latest, axis=1)
    return _shortcut(panel, carried, "were not seen at the first visit")


def _shortcut(panel: Panel, y: Array, why_not: str) -> Estimate:
    kept, findings = ~np.isnan(y).any(axis=1), Findings()
    analysis, width = LeastSquares(panel.x[kept]), panel.x.shape[2]
    said = f"{(~kept).sum():,} of {len(kept):,} subjects {why_not}, and are left out."
    if analysis.df < 1 or dependent_columns(analysis.x.reshape(-1, width)):
        raise ConvergenceError(f"{said} The others are too few for the formula. Use mmrm.")
    if not kept.all():
        findings.note("data", said)
    if not panel.observed.all():
        findings.warn("assumption", "This shortcut is known to be biased.", remedy="Use mmrm.")
    coefficients = analysis.coefficients(y[kept])
    residuals = y[kept] - analysis.x @ coefficients
    influence = np.zeros((len(y), width))
    influence[kept] = analysis.influence(residuals)
    return panel.estimate(
        coefficients, analysis.cov(residuals), influence, findings, df=analysis.df, scale=np.nan
    )
