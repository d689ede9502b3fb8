"""The Cox model on the data as they are filled at the moment."""

import numpy as np

from bayesmiss.errors import ConvergenceError
from bayesmiss.estimators.completed import Analysis, CompletedFit, FilledColumns
from bayesmiss.numerics.linalg import Array
from bayesmiss.numerics.survival.cox import maximise_cox
from bayesmiss.problem.problem import Problem


def analysis_of(problem: Problem) -> Analysis:
    return HazardAnalysis(problem) if problem.distribution.is_hazard else Analysis(problem)


class HazardAnalysis(Analysis):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._events = problem.outcome.v
        # A product of covariates acts through the event less its expectation, as it would
        # through an ordinary outcome.
        self.y = self._events - problem.table[str(problem.cumhaz)].values
        self.y_spread = float(self.y.std())

    @property
    def items(self) -> tuple[str, ...]:
        return self.problem.outcome_predictors

    def log_likelihood(self, name: str, nodes: Array, filled: FilledColumns, rows: Array) -> Array:
        eta = self._eta_at(name, nodes, filled, rows)
        return self._events[rows] * eta - self._at.baseline[rows] * np.exp(np.minimum(eta, 30))

    def refit(self) -> None:
        if not np.isfinite(self.x).all():
            raise ConvergenceError("A term of the formula is undefined at some imputed values.")
        risk, x = self.problem.follow_up.risk_sets, self.x.T.copy()
        self._at, information, divergence = maximise_cox(
            risk, x, self.problem.weights, self.beta, slack=1e-3
        )
        if divergence is not None:
            raise ConvergenceError("The formula has no finite fit to a completed data set.")
        self.beta, self._inverse = self._at.beta, np.linalg.inv(information)
        self.prepare()

    def summary(self) -> tuple[CompletedFit, Array]:
        at, reach = self._at, self._inverse @ self._matrix.T
        influence, centred = at.scores() @ reach, at.centred()
        expected = at.relative * at.baseline
        leverage = at.weights * expected * np.sum(centred @ self._inverse * centred, axis=1)
        model_cov = self._matrix @ reach
        predictors = [np.log(np.maximum(expected, 1e-300))]
        test = self._sandwich_test(centred, predictors, model_cov, influence, leverage)
        return CompletedFit.of(self.params, model_cov, influence, leverage, test), influence
