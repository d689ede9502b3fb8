"""The formula on the data as they are filled at the moment."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from bayesmiss.errors import ConvergenceError
from bayesmiss.formulas.design import Design
from bayesmiss.numerics.glm import fit_glm, refit_glm
from bayesmiss.numerics.linalg import Array
from bayesmiss.numerics.sandwich import left_out, satterthwaite_df
from bayesmiss.problem.problem import Problem

FilledColumns = Mapping[str, Array]  # each incomplete column, with a value in every row


@dataclass(frozen=True, eq=False)
class CompletedFit:
    """The fit to one completed data set, in the user's units."""

    params: Array
    sandwich: Array  # with leverages
    df: Array
    model_cov: Array
    scale: float


class Analysis:
    """``x`` is (terms, rows) and ``y`` is the outcome, both on the working scale."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self._outcome = problem, problem.outcome
        outcome = problem.outcome
        self.x, self.y = outcome.x.T.copy(), outcome.v.copy()
        self.beta = np.zeros(outcome.width)
        self._extras = np.zeros(len(outcome.law.extras))
        self._dispersion = 1.0
        self.y_spread = float(np.nanstd(outcome.v))
        self._started = False
        self._matrix, self._shift = outcome.coefficient_map()
        self._response: Design | None = None
        if problem.outcome_is_missing and outcome.column not in problem.parsed.response.columns:
            self._response = Design.learn(problem.parsed.response, problem.table)

    @property
    def items(self) -> tuple[str, ...]:
        """The chain's columns that make up the outcome."""
        if self._response is None:
            return (self._outcome.column,)
        return self.problem.parsed.response.columns

    @property
    def columns(self) -> tuple[str, ...]:
        """The chain's columns that the formula reads."""
        return (*self.items, *self.problem.covariates)

    @property
    def outcome_needs_sign(self) -> bool:
        """Whether the outcome is a transform, such as a logarithm, that no negative value has."""
        if self._response is None or len(self.items) > 1:
            return False
        (name,) = self.items
        below = np.full(1, -np.nanmax(np.abs(self.problem.table[name].values)))
        return not np.isfinite(self._response.at(np.zeros(1, dtype=int), {name: below})).all()

    def update(self, name: str, filled: FilledColumns, rows: Array) -> None:
        """Recompute, in some rows, whatever holds one column."""
        values = {each: column[rows] for each, column in filled.items()}
        for j, column in self._terms(name, rows, values):
            self.x[j, rows] = column
        if name in self.items:
            self.set_outcome(self.outcome_at(rows, values), rows)

    def outcome_at(self, rows: Array, values: FilledColumns) -> Array:
        """The outcome as the problem's table has it, from values of its items in some rows."""
        if self._response is None:
            return values[self._outcome.column]
        ((_, found),) = self._response.columns_at(rows, values, self.items)
        if not self._outcome.family.law.is_binary:
            return found
        event = np.flatnonzero(self._outcome.v == 1)[0]
        return (found == self._response.matrix[event, 0]).astype(float)

    def set_outcome(self, values: Array, rows: Array) -> None:
        self.y[rows] = self._outcome.on_scale(values)

    def log_likelihood(self, name: str, nodes: Array, filled: FilledColumns, rows: Array) -> Array:
        """(nodes, rows), with one column set to each node, over the Pearson dispersion."""
        values = {each: column[rows] for each, column in filled.items()} | {name: nodes}
        eta, y = self._eta[rows], self.y[rows]
        for j, column in self._terms(name, rows, values):
            eta = eta + self.beta[j] * (column - self.x[j, rows])
        if name in self.items:
            y = self._outcome.on_scale(self.outcome_at(rows, values))
        if not self._outcome.law.is_canonical:
            return self._outcome.law.log_density(y, [eta, *self._extras])
        if self._outcome.law.is_binary:
            return y * eta - np.log1p(np.exp(np.minimum(eta, 700)))
        if self._outcome.law.is_count:
            return (y * eta - np.exp(np.minimum(eta, 30))) / self._dispersion
        return (y - eta) ** 2 * (-0.5 / self._dispersion)

    def prepare(self) -> None:
        """Call after :meth:`update` and before :meth:`log_likelihood`."""
        self._eta = self.beta @ self.x + self._outcome.offset

    def refit(self) -> None:
        """Newton's method from the last fit."""
        x, y, law, weights = self.x, self.y, self._outcome.law, self.problem.weights
        if not (np.isfinite(x).all() and np.isfinite(y).all()):
            raise ConvergenceError("A term of the formula is undefined at some imputed values.")
        if not law.is_canonical:
            self._refit_by_density()
            return
        if law.is_count and not self._started:
            target = np.log(y + 0.5) - self._outcome.offset
            self.beta = np.linalg.lstsq(x.T, target, rcond=None)[0]
        self._started = True
        for _ in range(60):
            self.prepare()
            mean = law.mean(self._eta)
            self._mass = weights * law.mean_slope(mean)
            self._inverse = np.linalg.inv((x * self._mass) @ x.T)
            step = self._inverse @ (x @ (weights * (y - mean)))
            # A whole step from a poor start can send a logistic fit off to infinity.
            furthest = 0.0 if law.is_normal else float(np.abs(step @ x).max())
            self.beta = self.beta + step / max(furthest / 2, 1)
            if furthest < 1e-4:
                break
        else:
            raise ConvergenceError("The formula has no finite fit to a completed data set.")
        self.prepare()
        self._residuals = y - law.mean(self._eta)
        self._dispersion = float(
            np.sum(weights**2 * self._residuals**2 / self._mass) / weights.sum()
        )

    def _refit_by_density(self) -> None:
        law, weights, offset = self._outcome.law, self.problem.weights, self._outcome.offset
        start = np.append(self.beta, self._extras)
        if not self._started:
            start = fit_glm(law, self.x.T, self.y, weights, offset=offset, ridge=0.01).theta
        self._started = True
        self._fit = refit_glm(law, self.x.T, self.y, weights, start, offset)
        if self._fit.runaway is not None:
            raise ConvergenceError("The formula has no finite fit to a completed data set.")
        self.beta, self._extras = np.split(self._fit.theta, [len(self.beta)])
        self.prepare()
        self._mass = weights * law.information([self._eta, *self._extras])
        self._inverse = np.linalg.inv((self.x * self._mass) @ self.x.T)

    @property
    def params(self) -> Array:
        return self._matrix @ self.beta + self._shift

    def summary(self) -> tuple[CompletedFit, Array]:
        """The last :meth:`refit`, and each row's influence on it."""
        problem, outcome = self.problem, self._outcome
        reach = self._inverse @ self.x
        leverage = self._mass * np.einsum("pn,pn->n", reach, self.x)
        if outcome.law.is_canonical:
            influence = ((self._matrix @ reach) * (problem.weights * self._residuals)).T
            inverse = self._inverse
        else:
            influence = self._fit.influence[:, : outcome.width] @ self._matrix.T
            inverse = np.linalg.inv(-self._fit.hessian)[: outcome.width, : outcome.width]
        corrected = left_out(influence, leverage)
        variance = 1.0
        if outcome.law.is_normal:
            variance = self._dispersion * problem.n / (problem.n - outcome.width)
        fit = CompletedFit(
            self.params,
            corrected.T @ corrected,
            satterthwaite_df(corrected),
            variance * self._matrix @ inverse @ self._matrix.T,
            variance * outcome.v_scale**2,
        )
        return fit, influence

    def _terms(self, name: str, rows: Array, values: FilledColumns) -> Iterator[tuple[int, Array]]:
        outcome = self._outcome
        for j, column in outcome.design.columns_at(rows, values, [name]):
            yield j, (column - outcome.x_centre[j]) / outcome.x_scale[j]
