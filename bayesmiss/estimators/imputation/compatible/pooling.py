"""The analysis of the compatible engine's imputations, and its influence values."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from bayesmiss.designs.independent.analysis import NO_FIT
from bayesmiss.errors import ConvergenceError, quoted
from bayesmiss.estimators.imputation.compatible.chains import Chains, batches, cut
from bayesmiss.estimators.imputation.compatible.factor import EVERY, Among, ChainRegression, Filled
from bayesmiss.estimators.imputation.compatible.moments import moments
from bayesmiss.estimators.imputation.pool import ImputationFits, ImputedSets, refits
from bayesmiss.nuisance.joint import JointModel
from bayesmiss.numerics.batched import RowBlock, fit_many, joined
from bayesmiss.numerics.glm import fit_glm
from bayesmiss.numerics.linalg import Array
from bayesmiss.problem.analysis import Analysis, CompleteFit
from bayesmiss.problem.estimand import Estimand
from bayesmiss.problem.filled import FilledData
from bayesmiss.problem.findings import Findings


@dataclass(frozen=True, eq=False)
class _AnalysisScores:
    of_complete: Array  # (rows, parameters), with their weights, averaged over the imputations
    # Of some incomplete rows in a run of imputations: (imputations, parameters, rows), unweighted.
    of_incomplete: Callable[[Among, slice], Array]
    bread: Array  # from a score to its influence


@dataclass(frozen=True, eq=False)
class CompatibleSets(ImputedSets):
    has_exact_influence = True

    joint: JointModel
    filled: Filled
    # For each fitted model, its chains and those that borrow it. None asks for no influence values.
    chains: Sequence[Sequence[Chains]] | None
    findings: Findings
    checks_models: bool
    batched: "BatchedAnalysis | None"

    def completed(self) -> Iterator[FilledData]:
        problem = self.joint.problem
        rows = self.joint.incomplete_rows
        blank = FilledData.of(problem)
        for k in range(len(next(iter(self.filled.values())))):
            columns = {}
            for part in self.joint.incomplete_parts:
                name = part.regression.column
                missing = np.isnan(part.regression.v[rows])
                values = part.regression.column_values(self.filled[name][k, missing])
                columns[name] = problem.table[name].values.copy()
                columns[name][rows[missing]] = values
            yield blank.with_columns(columns)

    def analyse(
        self, analysis: Analysis, estimand: Estimand, fits: ImputationFits
    ) -> ImputationFits:
        if estimand.is_linear and self.batched is not None:
            scores = self.batched.analyse(self.filled, fits)
        else:
            scores = self._one_by_one(analysis, estimand, fits)
        if self.chains is not None:
            fits.influence = self._influence(self.chains, scores())
        return fits

    def _one_by_one(
        self, analysis: Analysis, estimand: Estimand, fits: ImputationFits
    ) -> Callable[[], _AnalysisScores]:
        problem = self.joint.problem
        rows = self.joint.incomplete_rows
        total = np.zeros(1)
        unweighted = []
        for fit in refits(analysis, estimand, self.completed()):
            fits.add(fit)
            total = total + fit.influence[problem.complete]
            unweighted.append(fit.influence[rows].T / problem.weights[rows])
        by_row = np.array(unweighted)
        return lambda: _AnalysisScores(
            total / len(by_row), lambda among, run: by_row[run][..., among], np.eye(by_row.shape[1])
        )

    def _influence(
        self, by_model: Sequence[Sequence[Chains]], scores: _AnalysisScores
    ) -> Array | None:
        """Robins and Wang's (2000): through a row's own score, and through the imputation model."""
        problem = self.joint.problem
        rows = np.zeros((problem.n, len(scores.bread)))
        rows[problem.complete] = scores.of_complete
        for group in by_model:
            found = [
                moments(chains, partial(scores.of_incomplete, places_of(self.joint, chains)))
                for chains in group
            ]
            for chains, each in zip(group, found, strict=True):
                rows[chains.rows] += each.analysis
            if self.checks_models:
                found[0].check_working_models(problem, self.findings)
            on_model = found[0].influence
            if on_model is None:
                self.findings.note(
                    "sampling",
                    f"The imputations of {quoted(self.filled)} are too few to give influence "
                    "values.",
                )
                return None
            cross = sum(each.cross for each in found)
            rows[found[0].rows] += on_model @ np.transpose(cross)
        return (rows - rows.mean(axis=0)) @ scores.bread.T


def places_of(joint: JointModel, chains: Chains) -> Among:
    """The places of some chains' rows among all the incomplete rows."""
    rows = joint.incomplete_rows
    return EVERY if len(chains.rows) == len(rows) else np.searchsorted(rows, chains.rows)


class BatchedAnalysis:
    """The GLM of a canonical distribution, fitted to many imputations at once."""

    def __init__(self, joint: JointModel) -> None:
        self.problem = problem = joint.problem
        complete = np.flatnonzero(problem.complete)
        self.factor = ChainRegression(joint, joint.parts[0], complete, joint.incomplete_rows, {})
        self.rows = np.append(complete, joint.incomplete_rows)
        self.df = max(problem.n - problem.outcome.width, 1)
        matrix, self.shift = problem.outcome.coefficient_map()
        self.to_user = matrix @ self.factor.unmix
        start = problem.complete_case_fit.theta[: problem.outcome.width]
        self._start = np.linalg.solve(self.factor.unmix, start)

    def analyse(self, filled: Filled, fits: ImputationFits) -> Callable[[], _AnalysisScores]:
        part = self.factor.part
        count = len(next(iter(filled.values())))
        width = len(self._start)
        thetas = np.empty((count, width))
        inverses = np.empty((count, width, width))
        variances = np.full(count, 1.0 if part.log_sd is None else np.exp(2 * part.log_sd))
        for run in batches(count, self.problem.n * width):
            blocks = [self.factor.complete, self.factor.block(cut(filled, run))]
            thetas[run], inverses[run], squares = self._fit(blocks, run.stop - run.start)
            if part.estimates_sd:
                variances[run] = squares / self.problem.weights.mean() / self.df
            for k in range(run.start, run.stop):
                data = partial(joined, blocks, k - run.start)
                fits.add(_BatchedFit(self, data, thetas[k], inverses[k], variances[k]))
        return partial(self._scores, filled, thetas, inverses.mean(axis=0), variances.mean())

    def _fit(self, blocks: list[RowBlock], count: int) -> tuple[Array, Array, Array]:
        distribution = self.factor.distribution
        fits = fit_many(distribution, blocks, np.tile(self._start, (count, 1)))
        theta = fits.theta.copy()
        information = fits.information.copy()
        # Values shifted far from the rest need a search that can step back.
        for k in np.flatnonzero(~fits.converged).tolist():
            x, v, weights, offset = joined(blocks, k)
            fit = fit_glm(distribution, x.T, v, weights, offset=offset)
            if fit.divergence is not None:
                raise ConvergenceError(NO_FIT)
            theta[k] = fit.theta
            information[k] = -fit.hessian
        return theta, np.linalg.inv(information), fits.squares

    def _scores(
        self, filled: Filled, thetas: Array, inverse: Array, variance: float
    ) -> _AnalysisScores:
        factor = self.factor
        width = len(self._start)
        log_sd = np.full((len(thetas), factor.size - width), np.log(variance) / 2)
        thetas = np.hstack([thetas, log_sd])

        def of_incomplete(among: Among, run: slice) -> Array:
            block = factor.block(cut(filled, run, among), among)
            return factor.scores(block, thetas[run]).rows[:, :width]

        at_mean = factor.scores(factor.complete, thetas.mean(axis=0, keepdims=True))
        of_complete = (at_mean.rows[0, :width] * factor.complete.weights).T
        return _AnalysisScores(of_complete, of_incomplete, variance * self.to_user @ inverse)


class _BatchedFit(CompleteFit):
    def __init__(
        self,
        batch: BatchedAnalysis,
        data: Callable[[], list[Array]],
        theta: Array,
        inverse: Array,
        variance: float,
    ) -> None:
        self._batch = batch
        self._data = data
        self._bread = batch.to_user @ inverse
        self.theta = theta
        self.parameters = batch.to_user @ theta + batch.shift
        self.model_cov = variance * self._bread @ batch.to_user.T
        self.scale = variance * batch.problem.outcome.v_scale**2
        self.df = batch.df

    @cached_property
    def influence(self) -> Array:
        x, v, weights, offset = self._data()
        residuals = v - self._batch.factor.distribution.mean(self.theta @ x + offset)
        influence = np.empty(x.T.shape)
        influence[self._batch.rows] = (self._bread @ (x * (weights * residuals))).T
        return influence
