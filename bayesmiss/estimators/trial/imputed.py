"""Imputation under the strategies: once by the conditional mean, or many times.

Each class fits its imputation model once, and then gives the analysis under any shift of the
imputed values.
"""

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from bayesmiss.data.limits import require_few_cells
from bayesmiss.estimators.trial.filling import Filling
from bayesmiss.estimators.trial.least_squares import LeastSquares
from bayesmiss.estimators.trial.parameter_draws import parameter_draws
from bayesmiss.estimators.trial.strategies import MAR, Strategies
from bayesmiss.nuisance.mixed import mixed_model
from bayesmiss.nuisance.panel import Panel
from bayesmiss.numerics.linalg import Array
from bayesmiss.numerics.rubin import Pooled
from bayesmiss.problem.estimate import Estimate, Imputed
from bayesmiss.problem.findings import Findings
from bayesmiss.problem.problem import Problem
from bayesmiss.request.options import Options

_FREQUENTIST = (
    "They are frequentist: they give the estimate's spread over repeated trials, which borrowing "
    "from other subjects' means makes small."
)
_ANCHORED = (
    "They are information-anchored: the gaps cost as much precision as they do under missing at "
    "random, so they exceed the estimate's spread over repeated trials."
)


def conditional_mean(problem: Problem, options: Options) -> Estimate:
    """Fill each gap with its expected value, and jackknife (Wolbers and others, 2022)."""
    return ConditionalMean(problem, options).unshifted()


def mi(problem: Problem, options: Options) -> Estimate:
    """Draw the gaps from the posterior, and pool (Carpenter, Roger and Kenward, 2013)."""
    method = MultipleImputation(problem, options)
    rows, outcome = np.flatnonzero(~problem.complete), problem.outcome
    imputed = {outcome.column: Imputed(rows, outcome.column_values(method.draws), None)}
    return replace(method.unshifted(), imputed=imputed)


class TrialImputation(ABC):
    def __init__(self, problem: Problem, options: Options) -> None:
        self.panel, self.findings = Panel.of(problem), Findings()
        self.strategies = Strategies.of(self.panel, options, self.findings)
        model = mixed_model(self.panel, self.strategies.fitted, options, self.findings)
        self.analysis = LeastSquares(self.panel.x)
        self.filling = Filling(self.strategies, model, self.analysis)

    @abstractmethod
    def shifted(self, shifts: Array) -> tuple[Estimate, Array]:
        """With these added to the grid, in the units of ``y``; and the grid's mean values."""

    def unshifted(self) -> Estimate:
        estimate = self.shifted(np.zeros(self.panel.y.shape))[0]
        estimate.findings.prepend(self.findings)
        return estimate

    def _influence(self, shifts: Array) -> Array:
        values = self.filling.completed + shifts
        residuals = values - self.panel.x @ self.analysis.coefficients(values)
        return self.analysis.influence(residuals) + self.filling.through_model

    def _label_errors(self, source: str, *, anchored: bool) -> None:
        said = f"Standard errors are {source}."
        # Under missing at random the two kinds are one.
        if (self.strategies.strategy != MAR).any():
            said += f" {_ANCHORED if anchored else _FREQUENTIST}"
            self.findings.record(variance="anchored" if anchored else "frequentist")
        self.findings.note("errors", said)


class ConditionalMean(TrialImputation):
    def __init__(self, problem: Problem, options: Options) -> None:
        super().__init__(problem, options)
        self._is_jackknifed = options.cov_type not in ("robust", "bootstrap")
        anchored, filling = options.cov_type == "anchored", self.filling
        if not self._is_jackknifed:
            self._label_errors("not the jackknife's", anchored=False)
            return
        if anchored:
            # The strategy's departure from missing at random is held fixed, as a delta would be.
            filling = replace(filling, strategies=self.strategies.at_random)
        departure = self.filling.completed - filling.completed
        self._replicates = filling.jackknife(options.notify) + self._moved_by(departure)
        self._label_errors("by the jackknife over subjects", anchored=anchored)

    def shifted(self, shifts: Array) -> tuple[Estimate, Array]:
        values, influence = self.filling.completed + shifts, self._influence(shifts)
        cov = influence.T @ influence
        if self._is_jackknifed:
            replicates, count = self._replicates + self._moved_by(shifts), len(values)
            cov = np.atleast_2d(np.cov(replicates.T)) * (count - 1) ** 2 / count
        coefficients = self.analysis.coefficients(values)
        return self.panel.estimate(coefficients, cov, influence, Findings(), scale=np.nan), values

    def _moved_by(self, shifts: Array) -> Array:
        """How fixed shifts change the estimate without each subject."""
        with_all = self.analysis.coefficients(shifts)
        residuals = shifts - self.panel.x @ with_all
        return with_all - np.einsum("ipj,ij->ip", self.analysis.deletion, residuals)


class MultipleImputation(TrialImputation):
    def __init__(self, problem: Problem, options: Options) -> None:
        super().__init__(problem, options)
        gaps, count = ~self.panel.observed, options.imputations
        require_few_cells(count * int(gaps.sum()), "The imputations would hold", "Use fewer.")
        rng, (codes, members) = np.random.default_rng(options.seed), self.strategies.classes
        self.draws = np.empty((count, gaps.sum()))
        for k, (coefficients, covariances) in zip(
            range(count), parameter_draws(self.filling, rng, self.findings), strict=False
        ):
            options.notify("imputing", k / count)
            by_class = [self.strategies.covariance(own[0], covariances) for own in members]
            roots = np.linalg.cholesky(by_class)[codes]
            noise = np.einsum("ijl,il->ij", roots, rng.normal(size=gaps.shape))
            free = self.strategies.x @ coefficients + noise
            self.draws[k] = self.filling.conditioned(free, covariances)[gaps]
        self.findings.record(imputations=count)
        self.findings.note("sampling", f"{count} imputations, seed {options.seed}.")
        if options.cov_type in ("robust", "bootstrap"):
            self._label_errors("not Rubin's", anchored=False)
        else:
            self._label_errors("by Rubin's rules", anchored=True)

    def shifted(self, shifts: Array) -> tuple[Estimate, Array]:
        panel, analysis, gaps = self.panel, self.analysis, ~self.panel.observed
        values, estimates = panel.y.copy(), []
        within = np.zeros_like(analysis.inverse)
        for drawn in self.draws:
            values[gaps] = drawn + shifts[gaps]
            estimates.append(analysis.coefficients(values))
            within += analysis.cov(values - panel.x @ estimates[-1]) / len(self.draws)
        values[gaps] = self.draws.mean(axis=0) + shifts[gaps]
        in_user_units = panel.in_user_units(np.array(estimates))
        pooled = Pooled(in_user_units, panel.to_user @ within @ panel.to_user.T, analysis.df)
        findings = Findings(diagnostics=pooled.by_term(panel.problem.terms))
        estimate = panel.estimate(
            np.mean(estimates, axis=0), within, self._influence(shifts), findings, scale=np.nan
        )
        noise = pooled.between / pooled.count
        rubin = replace(
            estimate,
            cov=pooled.cov,
            df=pooled.df,
            pooled=pooled,
            extra_cov=noise,
            includes_monte_carlo_variance=True,
        )
        return rubin, values
