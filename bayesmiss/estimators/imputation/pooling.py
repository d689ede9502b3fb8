"""The formula fitted to each completed data set, and Rubin's rules."""

from dataclasses import dataclass

import numpy as np

from bayesmiss.errors import ConvergenceError
from bayesmiss.estimators.imputation.chains import batches, cut
from bayesmiss.estimators.imputation.factor import Factor, Filled
from bayesmiss.numerics.batched import Rows, fit_many, joined
from bayesmiss.numerics.glm import fit_glm
from bayesmiss.numerics.linalg import Array
from bayesmiss.numerics.rubin import Pooled
from bayesmiss.working.joint import JointModel


@dataclass(frozen=True, eq=False)
class PooledFits(Pooled):
    scale: float
    thetas: Array  # each imputation's estimate, as the analysis's factor lays it out
    bread: Array  # from a row's score there to its influence on ``params``


class CompletedFits:
    def __init__(self, joint: JointModel) -> None:
        self._problem = problem = joint.problem
        self.factor = Factor(
            joint, joint.parts[0], np.flatnonzero(problem.seen), joint.incomplete_rows, {}
        )
        matrix, self._shift = problem.outcome.coefficient_map()
        theta, width = problem.complete_case_fit.theta, problem.outcome.width
        extras = theta[width : self.factor.n_fitted]
        self._matrix = np.pad(matrix @ self.factor.unmix, [(0, 0), (0, len(extras))])
        self._start = np.append(np.linalg.solve(self.factor.unmix, theta[:width]), extras)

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
            complete_df=problem.n - problem.outcome.width,
            thetas=np.pad(
                thetas, [(0, 0), (0, factor.size - width)], constant_values=np.log(variance) / 2
            ),
            bread=variance * self._matrix @ inverses.mean(axis=0),
        )

    def _fit(self, blocks: list[Rows], count: int) -> tuple[Array, Array, Array]:
        law = self.factor.law
        fits = fit_many(law, blocks, np.tile(self._start, (count, 1)))
        theta, information = fits.theta.copy(), fits.information.copy()
        # Values shifted far from the rest need a search that can step back.
        for k in np.flatnonzero(~fits.converged).tolist():
            x, v, weights, offset = joined(blocks, k)
            fit = fit_glm(law, x.T, v, weights, offset=offset)
            if fit.runaway is not None:
                raise ConvergenceError("The formula has no finite fit to a completed data set.")
            theta[k], information[k] = fit.theta, -fit.hessian
        return theta, np.linalg.inv(information), fits.squares

    def _sandwiches(self, blocks: list[Rows], thetas: Array, inverses: Array) -> Array:
        meat = np.zeros_like(inverses)
        for block in blocks:
            if self.factor.law.is_canonical:
                mean = self.factor.law.mean(thetas[:, None] @ block.x + block.offset)
                scores = block.x * ((block.v[..., None, :] - mean) * block.weights)
            else:
                scores = self.factor.scores(block, thetas).rows * block.weights
            meat += scores @ scores.mT
        return (inverses @ meat @ inverses).sum(axis=0)
