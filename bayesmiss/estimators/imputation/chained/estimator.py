"""The chain's imputations as an estimate, at random and at a given departure from it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayesmiss.errors import ConvergenceError, SpecificationError
from bayesmiss.estimators.completed import CompletedFit, unstacked
from bayesmiss.estimators.imputation.chained.chain import ChainPlan, Draws, mixed_draws, run_chain
from bayesmiss.estimators.imputation.chained.planning import bounds_of, plan_for, report_run
from bayesmiss.estimators.imputation.reporting import report_imputed, report_pooling
from bayesmiss.estimators.survival.completed import analysis_of
from bayesmiss.nuisance.checks import check_overlap
from bayesmiss.nuisance.default_families import default_family
from bayesmiss.numerics.linalg import Array
from bayesmiss.numerics.rubin import Pooled, complete_df_giving
from bayesmiss.numerics.sandwich import SandwichTest
from bayesmiss.problem.estimate import Estimate, Implied, Imputed
from bayesmiss.problem.findings import Findings
from bayesmiss.problem.problem import Problem
from bayesmiss.problem.variable import MissingVariable
from bayesmiss.request.options import Options


def chained(problem: Problem, options: Options) -> Estimate:
    """Right if being missing depends only on what was seen."""
    chain = ChainedImputation(problem, options)
    draws, findings = chain.draws, chain.findings
    estimate = chain.pooled(draws.fits, draws.influence)
    assert estimate.pooled is not None
    report_pooling(estimate.pooled, problem.terms, findings)
    chain.variable.report(chain.implied(chain.variable_values(draws)), findings)
    imputed = chain.imputed()
    shown = {name: imputed[name] for name in draws.values}
    categories = [column.name for column in chain.plan.columns if column.is_category]
    report_imputed(problem.table, shown, categories, findings)
    return replace(estimate, findings=findings, imputed=imputed)


class ChainedImputation:
    def __init__(self, problem: Problem, options: Options) -> None:
        self.problem, self.options, self.findings = problem, options, Findings()
        self.variable = MissingVariable(problem)
        self.gaps = np.flatnonzero(np.isnan(self.variable.values))

        def run(findings: Findings) -> tuple[ChainPlan, Draws]:
            plan = plan_for(problem, options, findings)
            complete = [column.name for column in plan.columns if not column.gaps.any()]
            for name in problem.incomplete:
                check_overlap(problem, complete, findings, name)
            draws = mixed_draws(plan)
            report_run(plan, draws, findings)
            return plan, draws

        key = "chain", options.key("imputations", "seed", "by", "bounds")
        self.plan, self.draws = problem.shared(key, self.findings, run)
        # One test serves every imputation, and every point of a curve.
        tests = [fit.test for fit in self.draws.fits if fit.test is not None]
        self._test = SandwichTest.averaged(tests) if tests and options.cov_type == "auto" else None

    def _by_rubins_rules(self, fits: Sequence[CompletedFit]) -> Pooled:
        """The variance within imputations is the one that ``cov_type`` gives complete data."""
        df: Array | float = self.problem.complete_df
        if self._test is not None and self._test.rejects:
            within = [fit.corrected for fit in fits]
            df = complete_df_giving(np.mean([fit.corrected_df for fit in fits], axis=0))
        elif self.options.cov_type == "robust" or self.problem.sampling.needs_sandwich:
            within = [fit.sandwich for fit in fits]
        else:
            within = [fit.model_cov for fit in fits]
        return Pooled(np.array([fit.params for fit in fits]), np.mean(within, axis=0), df)

    def pooled(self, fits: Sequence[CompletedFit], influence: Array | None) -> Estimate:
        problem = self.problem
        pooled = self._by_rubins_rules(fits)
        noise, scale = pooled.between / pooled.count, None
        if influence is not None:
            influence = influence - influence.mean(axis=0)
            # These values leave out how one column's law feeds another's, so they serve for
            # differences and for design effects. Rubin's variance sets the size of a sandwich.
            scale = np.sqrt(np.diag(pooled.cov - noise)) / np.linalg.norm(influence, axis=0)
        stacked = Estimate(
            params=pooled.params,
            cov=pooled.cov,
            names=problem.terms,
            influence=influence,
            influence_scale=scale,
            extra_cov=noise,
            includes_monte_carlo_variance=True,
            scale=float(np.mean([fit.scale for fit in fits])),
            df=pooled.df,
            allows_for_weights=True,
            follows_cov_type=True,
            sandwich_test=self._test,
            pooled=pooled,
        )
        return unstacked(problem, stacked)

    def variable_values(self, draws: Draws) -> Array:
        """(imputations, gaps) of the variable that delta is about."""
        if self.variable.name in draws.values:
            return draws.values[self.variable.name]
        return self._outcome_values(draws)

    def implied(self, values: Array) -> Implied:
        mass = np.broadcast_to(1 / len(values), values.size)
        return Implied(np.tile(self.gaps, len(values)), values.ravel(), mass)

    def imputed(self) -> dict[str, Imputed]:
        """Each of the user's columns, and the outcome as the formula writes it."""
        problem, values = self.problem, dict(self.draws.values)
        outcome = problem.outcome.column
        if problem.outcome_is_missing and outcome not in values:
            values[outcome] = self._outcome_values(self.draws)
        found = {}
        for name, own in values.items():
            column = problem.table[name]
            levels = problem.event.levels if problem.event and name == outcome else column.levels
            found[name] = Imputed(np.flatnonzero(np.isnan(column.values)), own, levels)
        return found

    def filled(self, draws: Draws, k: int) -> dict[str, Array]:
        """The incomplete columns in one imputation."""
        found = {}
        for name, values in draws.values.items():
            found[name] = column = self.problem.table[name].values.copy()
            column[np.isnan(column)] = values[k]
        return found

    def _outcome_values(self, draws: Draws) -> Array:
        analysis, rows = analysis_of(self.problem), np.flatnonzero(np.isnan(self.problem.outcome.v))
        return np.array(
            [
                analysis.outcome_at(rows, {n: v[rows] for n, v in self.filled(draws, k).items()})
                for k in range(self.plan.count)
            ]
        )


class TiltedChain:
    """A selection curve: the chain is run again, with each gap's law tilted by its delta."""

    def __init__(self, problem: Problem, options: Options) -> None:
        self._chain = ChainedImputation(problem, options)
        self.findings, self._analysis = self._chain.findings, analysis_of(problem)
        name = self._chain.variable.name
        self._tilted = [name]
        if name not in self._chain.draws.values:
            self._tilted = [item for item in self._analysis.items if item in problem.incomplete]
        if len(self._tilted) > 1:
            raise SpecificationError(
                f"Several items of '{name}' have gaps, so the chain cannot tilt their total. Use "
                "kind='shift', or method='selection_mle'."
            )

    def at(self, deltas: Array, *, influence: bool) -> tuple[Estimate, Implied]:
        chain, variable = self._chain, self._chain.variable
        variable.require_overlap(deltas)

        def tilt(name: str, rows: Array, nodes: Array) -> Array | float:
            if name not in self._tilted:
                return 0.0
            if name != variable.name:
                nodes = self._analysis.outcome_at(rows, {name: nodes})
            return -deltas[rows] * variable.in_steps(nodes)

        draws = run_chain(chain.plan, chain.draws.spacing, tilt) if deltas.any() else chain.draws
        estimate = chain.pooled(draws.fits, draws.influence)
        return estimate, chain.implied(chain.variable_values(draws))


class ShiftedChain:
    """A shift curve: the finished imputations are moved, and never fed back into the chain."""

    def __init__(self, problem: Problem, options: Options) -> None:
        self._chain = chain = ChainedImputation(problem, options)
        self.findings, name = chain.findings, chain.variable.name
        self._is_outcome = name == problem.outcome.column
        self.family = problem.family if self._is_outcome else default_family(problem, name)
        if self.family.distribution.is_categorical:
            raise SpecificationError(
                f"The formula tells the values of '{name}' apart, so nothing can be added to them. "
                "Use kind='selection'."
            )
        if self.family.distribution.has_levels and name not in chain.draws.margins:
            raise SpecificationError(
                f"The log odds of '{name}' cannot be shifted, because it is built from a column "
                "that is imputed. Make it a column of its own, or use kind='selection'."
            )
        self._values = chain.variable_values(chain.draws)
        bounds = bounds_of(problem, options, Findings())
        self._limits = bounds.get(name, (-np.inf, np.inf))

    def at(self, deltas: Array, *, influence: bool) -> tuple[Estimate, Implied]:
        chain, name = self._chain, self._chain.variable.name
        moved, analysis = self._moved(deltas[chain.gaps]), analysis_of(chain.problem)
        fits, total = [], chain.draws.through_models
        try:
            for k, values in enumerate(moved):
                filled = chain.filled(chain.draws, k)
                if not self._is_outcome:
                    filled[name][chain.gaps] = values
                fit, own = analysis.of_completed(filled, values if self._is_outcome else None)
                fits.append(fit)
                total = total + own / len(moved)
        except SpecificationError as error:
            raise ConvergenceError(f"The shifted values are impossible. {error}") from None
        return chain.pooled(fits, np.asarray(total)), chain.implied(moved)

    def _moved(self, shifts: Array) -> Array:
        variable = self._chain.variable
        if self.family.distribution.has_levels:
            passed = self._chain.draws.margins[variable.name] + shifts > 0
            return np.unique(variable.observed)[passed.sum(axis=1)]
        if self.family.is_logged or self.family.distribution.is_count:
            return np.clip(self._values * np.exp(shifts), *self._limits)
        return np.clip(self._values + shifts, *self._limits)
