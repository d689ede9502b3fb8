"""The formula fitted to each completed data set, and Rubin's rules."""

from dataclasses import dataclass

import numpy as np

from bayesmiss.errors import ConvergenceError
from bayesmiss.estimators.imputation.chains import batches, cut
from bayesmiss.estimators.imputation.factor import Factor, Filled
from bayesmiss.model.joint import JointModel
from bayesmiss.numerics.batched import Rows, fit_many
from bayesmiss.numerics.glm import fit_glm
from bayesmiss.numerics.laws import inverse_link
from bayesmiss.numerics.linalg import Array


@dataclass(frozen=True, eq=False)
class Pooled:
    """In the user's units, but for ``thetas`` and ``bread``."""

    params: Array
    within: Array
    between: Array
    scale: float
    count: int
    complete_df: float
    thetas: Array  # each imputation's estimate, as the analysis's factor lays it out
    bread: Array  # from a row's score there to its influence on ``params``

    @property
    def cov(self) -> Array:
        return self.within + (1 + 1 / self.count) * self.between

    @property
    def share_between(self) -> Array:
        return 1 - np.diag(self.within) / np.diag(self.cov)

    @property
    def df(self) -> Array:
        """Barnard and Rubin's (1999)."""
        share, df = self.share_between, self.complete_df
        return 1 / (share**2 / (self.count - 1) + (df + 3) / (df * (df + 1) * (1 - share)))

    @property
    def missing_information(self) -> Array:
        return 1 - (1 - self.share_between) * (self.df + 1) / (self.df + 3)


class Analysis:
    def __init__(self, joint: JointModel) -> None:
        self._problem = problem = joint.problem
        self.factor = Factor(
            joint, joint.parts[0], np.flatnonzero(problem.seen), joint.incomplete_rows, {}
        )
        matrix, self._shift = problem.outcome.coefficient_map()
        self._matrix, width = matrix @ self.factor.unmix, problem.outcome.width
        self._start = np.linalg.solve(self.factor.unmix, problem.complete_case_fit.theta[:width])

    def pool(self, filled: Filled) -> Pooled:
        problem, factor, width = self._problem, self.factor, len(self._start)
        count = len(next(iter(filled.values())))
        thetas, inverses = np.empty((count, width)), np.empty((count, width, width))
        variances, within = np.ones(count), np.zeros((width, width))
        for run in batches(count, problem.n * width):
            blocks = [factor.complete, factor.block(cut(filled, run))]
            thetas[run], inverses[run], squares = self._fit(blocks, run.stop - run.start)
            if factor.part.law == "gaussian":
                variances[run] = squares / problem.weights.mean() / (problem.n - width)
            elif factor.part.log_sd is not None:
                variances[run] = np.exp(2 * factor.part.log_sd)
            if problem.weighted:
                within += self._sandwiches(blocks, thetas[run], inverses[run]) / count
        if not problem.weighted:
            within = np.einsum("m,mpq->pq", variances, inverses) / count
        theta, variance = thetas.mean(axis=0), float(variances.mean())
        return Pooled(
            params=self._matrix @ theta + self._shift,
            within=self._matrix @ within @ self._matrix.T,
            between=np.atleast_2d(np.cov(self._matrix @ thetas.T)),
            scale=variance * problem.outcome.v_scale**2,
            count=count,
            complete_df=problem.n - width,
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
            x, v, weights, offset = map(np.hstack, zip(*(b.of(k) for b in blocks), strict=True))
            fit = fit_glm(law, x.T, v, weights, offset=offset)
            if fit.runaway is not None:
                raise ConvergenceError("The formula has no finite fit to a completed data set.")
            theta[k], information[k] = fit.theta, -fit.hessian
        return theta, np.linalg.inv(information), fits.squares

    def _sandwiches(self, blocks: list[Rows], thetas: Array, inverses: Array) -> Array:
        meat = np.zeros_like(inverses)
        for block in blocks:
            mean = inverse_link(self.factor.law, thetas[:, None] @ block.x + block.offset)
            scores = block.x * ((block.v[..., None, :] - mean) * block.weights)
            meat += scores @ scores.mT
        return (inverses @ meat @ inverses).sum(axis=0)
