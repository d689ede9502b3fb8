"""One completed data set, to be refitted with other weights."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bayesmiss.errors import ConvergenceError
from bayesmiss.estimators.survival.completed import analysis_of
from bayesmiss.numerics.glm import refit_glm
from bayesmiss.numerics.linalg import Array, independent_columns
from bayesmiss.problem.estimate import Imputed
from bayesmiss.problem.marginal import MarginalMeans, plain_average
from bayesmiss.problem.problem import Problem


class CompletedData:
    """``params`` and ``influence`` are those of the coefficients, and then any marginal means."""

    def __init__(self, problem: Problem, imputed: Mapping[str, Imputed], k: int) -> None:
        self._problem = problem
        self._filled = {}
        for name in problem.missing_covariates:
            self._filled[name] = problem.table[name].values.copy()
            self._filled[name][imputed[name].rows] = imputed[name].values[k]
        outcome = None
        if problem.outcome_is_missing:
            outcome = imputed[problem.outcome.column].values[k]
        analysis = analysis_of(problem)
        fit, influence = analysis.of_completed(self._filled, outcome)
        self._x = analysis.x.T.copy()
        self._outcome = problem.outcome
        if outcome is not None:
            self._outcome = replace(problem.outcome, v=analysis.y)
        self._start = self._outcome.maximum(
            self._x, np.ones(problem.n, bool), problem.weights
        ).theta
        self.params = self._values(self._start, problem.weights)
        width = problem.outcome.width
        first_mean = len(fit.params) - (len(self.params) - width)
        self.influence = np.hstack([influence[:, :width], influence[:, first_mean:]])

    def refit(self, weights: Array) -> Array:
        """``params`` under other weights, of which some may be 0."""
        outcome = self._outcome
        rows = weights > 0
        x = self._x[rows]
        if not rows.all() and x[:, independent_columns(x)].shape != x.shape:
            raise ConvergenceError("Some terms of the formula cannot be told apart.")
        if outcome.distribution.is_normal or outcome.distribution.is_hazard:
            fit = outcome.maximum(x, rows, weights[rows])
        else:
            offset = outcome.offset_in(rows)
            fit = refit_glm(
                outcome.distribution, x, outcome.v[rows], weights[rows], self._start, offset
            )
        if fit.divergence is not None:
            raise ConvergenceError("The formula has no finite fit to a completed data set.")
        return self._values(fit.theta, weights)

    def _values(self, theta: Array, weights: Array) -> Array:
        problem = self._problem
        matrix, shift = problem.outcome.coefficient_map()
        width = problem.outcome.width
        coefficients = matrix @ theta[:width] + shift
        if problem.targets.means is None:
            return coefficients
        extras = () if problem.distribution.is_canonical else theta[width:]
        average = plain_average(problem, self._filled)
        engine = MarginalMeans(problem, replace(average, mass=weights[average.rows]))
        return np.append(coefficients, engine.estimate(np.append(coefficients, extras))[0])
