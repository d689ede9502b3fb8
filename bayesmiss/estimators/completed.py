"""The formula on the data as they are filled at the moment."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from bayesmiss.errors import ConvergenceError
from bayesmiss.formulas.model_matrix import ModelMatrix
from bayesmiss.numerics.distribution import Distribution, Predictors
from bayesmiss.numerics.glm import fit_glm, refit_glm
from bayesmiss.numerics.linalg import Array
from bayesmiss.numerics.sandwich import (
    SandwichTest,
    left_out,
    leverages,
    null_variance_of_ratios,
    satterthwaite_df,
    variance_ratios,
)
from bayesmiss.problem.estimate import Estimate, Extras
from bayesmiss.problem.marginal import MarginalMeans, plain_average
from bayesmiss.problem.problem import Problem
from bayesmiss.problem.quantities import Quantities

FilledColumns = Mapping[str, Array]  # each incomplete column, with a value in every row


@dataclass(frozen=True, eq=False)
class CompletedFit:
    """The fit to one completed data set, in the user's units."""

    params: Array
    model_cov: Array
    sandwich: Array  # HC0
    corrected: Array  # HC3
    corrected_df: Array
    test: SandwichTest | None  # None if the errors are a sandwich in any case
    scale: float

    @classmethod
    def of(
        cls,
        params: Array,
        model_cov: Array,
        influence: Array,
        leverage: Array,
        test: SandwichTest | None,
        scale: float = 1.0,
    ) -> "CompletedFit":
        corrected = left_out(influence, leverage)
        return cls(
            params=params,
            model_cov=model_cov,
            sandwich=influence.T @ influence,
            corrected=corrected.T @ corrected,
            corrected_df=satterthwaite_df(corrected),
            test=test,
            scale=scale,
        )


class Analysis:
    """``x`` is (terms, rows) and ``y`` is the outcome, both on the working scale."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self._outcome = problem, problem.outcome
        outcome = problem.outcome
        self.x, self.y = outcome.x.T.copy(), outcome.v.copy()
        self.beta = np.zeros(outcome.width)
        self._extras = np.zeros(len(outcome.distribution.extras))
        self._dispersion = 1.0
        self.y_spread = float(np.nanstd(outcome.v))
        self._started = False
        self._filled: FilledColumns = {}
        self._matrix, self._shift = outcome.coefficient_map()
        self._response: ModelMatrix | None = None
        if problem.outcome_is_missing and outcome.column not in problem.parsed.response.columns:
            self._response = ModelMatrix.learn(problem.parsed.response, problem.table)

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
        self._filled = filled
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
        if not self._outcome.family.distribution.is_binary:
            return found
        event = np.flatnonzero(self._outcome.v == 1)[0]
        return (found == self._response.values[event, 0]).astype(float)

    def set_outcome(self, values: Array, rows: Array) -> None:
        self.y[rows] = self._outcome.on_scale(values)

    def log_likelihood(self, name: str, nodes: Array, filled: FilledColumns, rows: Array) -> Array:
        """(nodes, rows), with one column set to each node, over the Pearson dispersion."""
        eta, y = self._eta_at(name, nodes, filled, rows), self.y[rows]
        if name in self.items:
            values = {each: column[rows] for each, column in filled.items()} | {name: nodes}
            y = self._outcome.on_scale(self.outcome_at(rows, values))
        if not self._outcome.distribution.is_canonical:
            return self._outcome.distribution.log_density(y, [eta, *self._extras])
        if self._outcome.distribution.is_binary:
            return y * eta - np.log1p(np.exp(np.minimum(eta, 700)))
        if self._outcome.distribution.is_count:
            return (y * eta - np.exp(np.minimum(eta, 30))) / self._dispersion
        return (y - eta) ** 2 * (-0.5 / self._dispersion)

    def prepare(self) -> None:
        """Call after :meth:`update` and before :meth:`log_likelihood`."""
        self._eta = self.beta @ self.x + self._outcome.offset

    def refit(self) -> None:
        """Newton's method from the last fit."""
        x, y, distribution, weights = (
            self.x,
            self.y,
            self._outcome.distribution,
            self.problem.weights,
        )
        if not (np.isfinite(x).all() and np.isfinite(y).all()):
            raise ConvergenceError("A term of the formula is undefined at some imputed values.")
        if not distribution.is_canonical:
            self._refit_by_density()
            return
        if distribution.is_count and not self._started:
            target = np.log(y + 0.5) - self._outcome.offset
            self.beta = np.linalg.lstsq(x.T, target, rcond=None)[0]
        self._started = True
        for _ in range(60):
            self.prepare()
            mean = distribution.mean(self._eta)
            self._mass = weights * distribution.mean_slope(mean)
            self._inverse = np.linalg.inv((x * self._mass) @ x.T)
            step = self._inverse @ (x @ (weights * (y - mean)))
            # A whole step from a poor start can send a logistic fit off to infinity.
            furthest = 0.0 if distribution.is_normal else float(np.abs(step @ x).max())
            self.beta = self.beta + step / max(furthest / 2, 1)
            if furthest < 1e-4:
                break
        else:
            raise ConvergenceError("The formula has no finite fit to a completed data set.")
        self.prepare()
        self._residuals = y - distribution.mean(self._eta)
        self._dispersion = float(
            np.sum(weights**2 * self._residuals**2 / self._mass) / weights.sum()
        )

    def _refit_by_density(self) -> None:
        distribution, weights, offset = (
            self._outcome.distribution,
            self.problem.weights,
            self._outcome.offset,
        )
        start = np.append(self.beta, self._extras)
        if not self._started:
            start = fit_glm(
                distribution, self.x.T, self.y, weights, offset=offset, ridge=0.01
            ).theta
        self._started = True
        self._fit = refit_glm(distribution, self.x.T, self.y, weights, start, offset)
        if self._fit.divergence is not None:
            raise ConvergenceError("The formula has no finite fit to a completed data set.")
        self.beta, self._extras = np.split(self._fit.theta, [len(self.beta)])
        self.prepare()
        self._mass = weights * distribution.information([self._eta, *self._extras])
        self._inverse = np.linalg.inv((self.x * self._mass) @ self.x.T)

    @property
    def params(self) -> Array:
        return self._matrix @ self.beta + self._shift

    def summary(self) -> tuple[CompletedFit, Array]:
        """The last :meth:`refit`, and each row's influence on it.

        After the coefficients come the extras of a law that is not canonical, and any marginal
        means.
        """
        problem, outcome = self.problem, self._outcome
        variance = 1.0
        if outcome.distribution.is_normal:
            variance = self._dispersion * problem.n / (problem.n - outcome.width)
        if problem.solved_by is None:
            params, influence, model_cov = self._by_likelihood(variance)
            leverage = self._mass * np.einsum("pn,pn->n", self._inverse @ self.x, self.x)
        else:
            params, influence, leverage = self._by_equations(problem.solved_by)
            model_cov = influence.T @ influence
        predictors = [self._eta, *self._extras]
        test = self._sandwich_test(self.x.T, predictors, model_cov, influence, leverage)
        if problem.targets.means is not None:
            average = plain_average(problem, self._filled)
            means, direct, slopes = MarginalMeans(problem, average).estimate(params)
            own = direct + influence @ slopes.T
            params, influence = np.append(params, means), np.hstack([influence, own])
            model_cov = block_diag(model_cov, own.T @ own)
        scale = variance * outcome.v_scale**2
        return CompletedFit.of(params, model_cov, influence, leverage, test, scale), influence

    def _sandwich_test(
        self, x: Array, predictors: Predictors, model_cov: Array, influence: Array, leverage: Array
    ) -> SandwichTest | None:
        """Of the coefficients, as if nothing had been missing."""
        if self.problem.solved_by is not None or self.problem.sampling.needs_sandwich:
            return None
        distribution = self._outcome.distribution
        return SandwichTest(
            variance_ratios(influence, leverage, model_cov)[: self._outcome.width],
            null_variance_of_ratios(
                distribution, x, predictors, self._matrix, scale_fitted=distribution.is_normal
            ),
        )

    def _by_likelihood(self, variance: float) -> tuple[Array, Array, Array]:
        matrix = self._matrix
        if self._outcome.distribution.is_canonical:
            reach = matrix @ (self._inverse @ self.x)
            influence = (reach * (self.problem.weights * self._residuals)).T
            return self.params, influence, variance * matrix @ self._inverse @ matrix.T
        matrix = block_diag(matrix, np.eye(len(self._extras)))
        cov = matrix @ np.linalg.inv(-self._fit.hessian) @ matrix.T
        return np.append(self.params, self._extras), self._fit.influence @ matrix.T, cov

    def _by_equations(self, distribution: Distribution) -> tuple[Array, Array, Array]:
        x, weights = self.x.T, self.problem.weights
        fit = fit_glm(distribution, x, self.y, weights)
        if fit.divergence is not None:
            raise ConvergenceError("The formula has no finite fit to a completed data set.")
        leverage = leverages(x, weights * distribution.information([x @ fit.theta]))
        return self._matrix @ fit.theta + self._shift, fit.influence @ self._matrix.T, leverage

    def of_completed(
        self, filled: FilledColumns, outcome: Array | None
    ) -> tuple[CompletedFit, Array]:
        """Fit one imputation. ``outcome`` fills that column's gaps, unless its items do."""
        for name in filled:
            self.update(name, filled, np.flatnonzero(np.isnan(self.problem.table[name].values)))
        if outcome is not None:
            self.set_outcome(outcome, np.flatnonzero(np.isnan(self._outcome.v)))
        self.refit()
        return self.summary()

    def _eta_at(self, name: str, nodes: Array, filled: FilledColumns, rows: Array) -> Array:
        values = {each: column[rows] for each, column in filled.items()} | {name: nodes}
        eta = self._eta[rows]
        for j, column in self._terms(name, rows, values):
            eta = eta + self.beta[j] * (column - self.x[j, rows])
        return eta

    def _terms(self, name: str, rows: Array, values: FilledColumns) -> Iterator[tuple[int, Array]]:
        outcome = self._outcome
        for j, column in outcome.model_matrix.columns_at(rows, values, [name]):
            yield j, (column - outcome.x_centre[j]) / outcome.x_scale[j]


def unstacked(problem: Problem, stacked: Estimate) -> Estimate:
    """From an estimate of all that :meth:`Analysis.summary` gives, to that of the coefficients."""
    size, width, means = len(stacked.params), len(problem.terms), problem.targets.means
    if size == width:
        return stacked
    rows = np.eye(size)
    estimate = stacked.transformed(rows[:width], Quantities.from_names(problem.terms))
    end = size - (0 if means is None else len(means.quantities.names))
    influence = None if stacked.influence is None else stacked.influence[:, width:end]
    return replace(
        estimate,
        scales=(),
        extras=Extras(stacked.params[width:end], influence) if end > width else None,
        means=None if means is None else stacked.transformed(rows[end:], means.quantities),
    )
