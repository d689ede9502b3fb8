"""The formula fitted to each completed data set, and Rubin's rules."""

from dataclasses import dataclass

import numpy as np

from bayesmiss.errors import ConvergenceError
from bayesmiss.estimators.imputation.compatible.chains import batches, cut
from bayesmiss.estimators.imputation.compatible.factor import Among, Factor, Filled
from bayesmiss.estimators.survival.completed import analysis_of
from bayesmiss.nuisance.joint import JointModel
from bayesmiss.numerics.batched import Rows, fit_many, joined
from bayesmiss.numerics.glm import fit_glm
from bayesmiss.numerics.linalg import Array
from bayesmiss.numerics.rubin import Pooled


@dataclass(frozen=True, eq=False)
class PooledFits(Pooled):
    scale: float
    thetas: Array  # each imputation's estimate, as the analysis's factor lays it out
    bread: Array  # from a row's score there to its influence on ``params``


class CompletedFits:
    """All at once, which serves the coefficients of a canonical law."""

    def __init__(self, joint: JointModel) -> None:
        self._problem = problem = joint.problem
        self.factor = Factor(
            joint, joint.parts[0], np.flatnonzero(problem.complete), joint.incomplete_rows, {}
        )
        matrix, self._shift = problem.outcome.coefficient_map()
        self._matrix, width = matrix @ self.factor.unmix, problem.outcome.width
        self._start = np.linalg.solve(self.factor.unmix, problem.complete_case_fit.theta[:width])

    def pool(self, filled: Filled) -> PooledFits:
        problem, factor, width = self._problem, self.factor, len(self._start)
        count = len(next(iter(filled.values())))
        thetas, inverses = np.empty((count, width)), np.empty((count, width, width))
        variances, within = np.ones(count), np.zeros((width, width))
        for run in batches(count, problem.n * width):
            blocks = [factor.complete, factor.block(cut(filled, run))]
            thetas[run], inverses[run], squares = self._fit(blocks, run.stop - run.start)
            if factor.part.estimates_sd:
                variances[run] = squares / problem.weights.mean() / (problem.n - width)
            elif factor.part.log_sd is not None:
                variances[run] = np.exp(2 * factor.part.log_sd)
            if problem.sampling.is_weighted:
                within += self._sandwiches(blocks, thetas[run], inverses[run]) / count
        if not problem.sampling.is_weighted:
            within = np.einsum("m,mpq->pq", variances, inverses) / count
        variance = float(variances.mean())
        return PooledFits(
            estimates=thetas @ self._matrix.T + self._shift,
            within=self._matrix @ within @ self._matrix.T,
            scale=variance * problem.outcome.v_scale**2,
            complete_df=problem.complete_df,
            thetas=np.pad(
                thetas, [(0, 0), (0, factor.size - width)], constant_values=np.log(variance) / 2
            ),
            bread=variance * self._matrix @ inverses.mean(axis=0),
        )

    def scores(self, pooled: PooledFits, filled: Filled, among: Among, run: slice) -> Array:
        """Of some incomplete rows in a run of the imputations, without their weights."""
        block = self.factor.block(cut(filled, run, among), among)
        return self.factor.scores(block, pooled.thetas[run]).rows[:, : len(self._start)]

    def complete_scores(self, pooled: PooledFits) -> Array:
        complete = self.factor.complete
        at = self.factor.scores(complete, pooled.thetas.mean(axis=0, keepdims=True))
        return (at.rows[0, : len(self._start)] * complete.weights).T

    def _fit(self, blocks: list[Rows], count: int) -> tuple[Array, Array, Array]:
        distribution = self.factor.distribution
        fits = fit_many(distribution, blocks, np.tile(self._start, (count, 1)))
        theta, information = fits.theta.copy(), fits.information.copy()
        # Values shifted far from the rest need a search that can step back.
        for k in np.flatnonzero(~fits.converged).tolist():
            x, v, weights, offset = joined(blocks, k)
            fit = fit_glm(distribution, x.T, v, weights, offset=offset)
            if fit.divergence is not None:
                raise ConvergenceError("The formula has no finite fit to a completed data set.")
            theta[k], information[k] = fit.theta, -fit.hessian
        return theta, np.linalg.inv(information), fits.squares

    def _sandwiches(self, blocks: list[Rows], thetas: Array, inverses: Array) -> Array:
        meat = np.zeros_like(inverses)
        for block in blocks:
            mean = self.factor.distribution.mean(thetas[:, None] @ block.x + block.offset)
            scores = block.x * ((block.v[..., None, :] - mean) * block.weights)
            meat += scores @ scores.mT
        return (inverses @ meat @ inverses).sum(axis=0)


@dataclass(frozen=True, eq=False)
class PooledOneByOne(Pooled):
    scale: float
    of_complete: Array  # the complete rows' mean influence
    _of_incomplete: Array  # (imputations, terms, incomplete rows), without their weights

    def of_incomplete(self, among: Among, run: slice) -> Array:
        return self._of_incomplete[run][..., among]


def one_by_one(joint: JointModel, filled: Filled) -> PooledOneByOne:
    """For any law, and for marginal means."""
    problem, rows = joint.problem, joint.incomplete_rows
    links = {part.regression.column: part.regression for part in joint.incomplete_parts}
    analysis, fits, of_incomplete, total = analysis_of(problem), [], [], np.zeros(1)
    for k in range(len(next(iter(filled.values())))):
        whole = {name: problem.table[name].values.copy() for name in links}
        for name, link in links.items():
            gaps = np.isnan(link.v[rows])
            whole[name][rows[gaps]] = link.column_values(filled[name][k, gaps])
        outcome = whole.pop(problem.outcome.column, None)
        if outcome is not None:
            outcome = outcome[np.isnan(problem.outcome.v)]
        fit, influence = analysis.of_completed(whole, outcome)
        fits.append(fit)
        of_incomplete.append(influence[rows].T / problem.weights[rows])
        total = total + influence[problem.complete]
    within = [fit.sandwich if problem.sampling.is_weighted else fit.model_cov for fit in fits]
    return PooledOneByOne(
        np.array([fit.params for fit in fits]),
        np.mean(within, axis=0),
        problem.complete_df,
        float(np.mean([fit.scale for fit in fits])),
        total / len(fits),
        np.array(of_incomplete),
    )
