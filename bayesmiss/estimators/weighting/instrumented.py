"""Weights that are calibrated through an instrument, for data missing not at random."""

from dataclasses import replace

import numpy as np

from bayesmiss.errors import ConvergenceError
from bayesmiss.estimators.weighting.basis import FAINT_RIDGE
from bayesmiss.estimators.weighting.instrument_checks import check_mechanism, check_strength
from bayesmiss.estimators.weighting.prediction import Prediction, predict
from bayesmiss.estimators.weighting.weights import check_weights, weighted_scale
from bayesmiss.nuisance.checks import check_overlap
from bayesmiss.nuisance.models import WorkingModels
from bayesmiss.numerics.calibration import calibrate
from bayesmiss.numerics.linalg import Array
from bayesmiss.numerics.sandwich import left_out, leverages
from bayesmiss.numerics.solvers import find_root
from bayesmiss.problem.average import Average
from bayesmiss.problem.estimate import Estimate, Implied, nuisance_rows
from bayesmiss.problem.findings import Findings
from bayesmiss.problem.problem import Problem
from bayesmiss.problem.regression import Regression
from bayesmiss.problem.variable import MissingVariable
from bayesmiss.request.options import Options

_STEEPEST = 10.0  # log odds for one SD of a term
_LEAST_EFFECTIVE_SHARE = 0.5


def instrumented_ipw(problem: Problem, options: Options) -> Estimate:
    """Instrumental-variable calibration (D'Haultfoeuille, 2010; Wang, Shao and Kim, 2014).

    Being observed must be logistic in the mechanism's terms v, and independent of the instrument
    given them. No column's distribution is assumed. Let a tilde mean that the incomplete column is
    replaced by its prediction from the instruments and the mechanism's fully observed terms. With
    d = exp(-a'v) in a complete row and -1 in the others, it solves

        sum d v~ = 0,    sum (1 + d) x (y - mean(x'b)) - d x~ (y~ - mean(x~'b)) = 0.
    """
    findings = Findings()
    outcome = problem.outcome
    observed = problem.complete
    mechanism = WorkingModels(problem, options, findings).mechanism()
    predicted = predict(problem, mechanism)
    check_strength(problem, predicted, findings)
    columns = mechanism.model_matrix.terms.columns
    check_overlap(problem, [name for name in columns if name != problem.not_at_random], findings)
    try:
        a = _solve_mechanism(problem, mechanism, predicted)
        d = np.full(problem.n, -1.0)
        d[observed] = np.exp(-mechanism.x[observed] @ a)
        average = _average(problem, mechanism, predicted, d)
        if outcome.distribution.is_canonical:
            score, beta = _solve_formula(problem, predicted, d, findings)
            influence, jackknife = score.influence(mechanism, beta)
        else:
            # The predicted rows are left out: such a family has no score at a predicted outcome.
            start = problem.complete_case_fit.theta
            beta, on_beta = average.solve(outcome, outcome.distribution, start)
            assert average.parameter_influence is not None
            influence = np.hstack([average.parameter_influence, on_beta])
            information = outcome.distribution.information(outcome.predictors(beta, observed))
            leverage = np.zeros(problem.n)
            leverage[observed] = leverages(outcome.x[observed], average.mass * information)
            jackknife = left_out(influence, leverage)
    except ConvergenceError as error:
        return Estimate.failed(problem.terms, str(error), findings)
    check_weights(problem, 1 + d[observed], _LEAST_EFFECTIVE_SHARE, findings)
    check_mechanism(problem, mechanism, predicted, d, findings)
    variable = MissingVariable(problem)
    variable.report(Implied(average.rows, variable.values[observed], d[observed]), findings)

    mechanism_cov = problem.sampling.sandwich(jackknife[:, : len(a)])
    jackknife = jackknife[:, len(a) : len(a) + outcome.width] @ outcome.coefficient_map()[0].T
    cov, df = problem.sampling.small_sample_sandwich(jackknife)
    return replace(
        Estimate.from_working_scale(outcome, beta, influence[:, len(a) :]),
        cov=cov,
        average=average,
        jackknife=jackknife,
        allows_for_weights=True,
        allows_for_clusters=True,
        scale=weighted_scale(problem, beta, 1 + d[observed]),
        df=df,
        nuisance=tuple(nuisance_rows("mechanism", mechanism, a, mechanism_cov)),
        findings=findings,
    )


def _average(problem: Problem, mechanism: Regression, predicted: Prediction, d: Array) -> Average:
    """The complete rows with the weights 1 + d, and each row's influence on a."""
    observed = np.flatnonzero(problem.complete)
    weighted = (problem.weights * d)[:, None]
    rows = weighted * predicted.mechanism
    jacobian = rows[observed].T @ mechanism.x[observed] + FAINT_RIDGE * np.eye(mechanism.width)
    mass = (problem.weights * (1 + d))[observed]
    slopes = -weighted[observed] * mechanism.x[observed]
    return Average(problem.n, observed, {}, mass, slopes, np.linalg.solve(jacobian, rows.T).T)


def _solve_mechanism(problem: Problem, mechanism: Regression, predicted: Prediction) -> Array:
    """Solve sum d v~ = 0.

    That is not convex. But given gamma, the coefficients of the terms that hold the missing value,
    the others minimise a convex function, which leaves a search in few dimensions.
    """
    observed = problem.complete
    weights = problem.weights[observed]
    in_gamma = mechanism.model_matrix.reads([problem.not_at_random])
    known = mechanism.x[observed][:, ~in_gamma]
    rest = mechanism.x[observed][:, in_gamma]
    rest_predicted = predicted.mechanism[observed][:, in_gamma]
    totals = problem.weights[~observed] @ predicted.mechanism[~observed]
    ridge = np.full(known.shape[1], FAINT_RIDGE)
    a = np.zeros(mechanism.width)

    def system(gamma: Array) -> tuple[Array, Array]:
        b = calibrate(known, weights, rest @ gamma, totals[~in_gamma], ridge, a[~in_gamma])
        if b is None or np.abs(gamma).max() > _STEEPEST or np.abs(ridge * b).max() > 1e-4:
            return np.full(len(gamma), np.nan), np.eye(len(gamma))
        a[~in_gamma] = b
        a[in_gamma] = gamma
        mass = weights * np.exp(-known @ b - rest @ gamma)
        weighted = known.T * mass
        fitted = known @ np.linalg.solve(weighted @ known + np.diag(ridge), weighted @ rest)
        return mass @ rest_predicted - totals[in_gamma], -(rest_predicted.T * mass) @ (
            rest - fitted
        )

    root = find_root(system, a[in_gamma])
    if root is None or not np.isfinite(system(root)[0]).all():
        raise ConvergenceError(
            "No mechanism of this form makes the instrument balance between complete and "
            "incomplete rows. The instrument may be too weak, or may itself affect being "
            "observed. Use sensitivity(), which needs none."
        )
    return a


def _solve_formula(
    problem: Problem, predicted: Prediction, d: Array, findings: Findings
) -> tuple["_Score", Array]:
    score = _Score(problem, predicted, d)
    if (beta := score.solve()) is not None:
        return score, beta
    # The predicted rows only add precision. Their negative weights can leave no root.
    score = _Score(problem, replace(predicted, x=0 * predicted.x), d)
    if (beta := score.solve()) is not None:
        findings.note(
            "setup", "The equations had no root with the predicted rows, so they are left out."
        )
        return score, beta
    raise ConvergenceError(
        "The weighted equations have no solution, as happens when a few weights are extreme. Use "
        "a stronger instrument, or sensitivity()."
    )


class _Score:
    """The equations for the formula's coefficients, given each row's d."""

    def __init__(self, problem: Problem, predicted: Prediction, d: Array) -> None:
        self._problem = problem
        self._predicted = predicted
        self._d = d
        # An incomplete row has the factor 1 + d = 0, but 0 * NaN is NaN.
        self._x = np.nan_to_num(problem.outcome.x)
        self._y = np.nan_to_num(problem.outcome.v)

    def solve(self) -> Array | None:
        def system(beta: Array) -> tuple[Array, Array]:
            parts = self._at(beta)
            total = sum((weights * residual) @ x for x, weights, residual, _ in parts)
            jacobian = sum(-(x.T * (weights * variance)) @ x for x, weights, _, variance in parts)
            return np.asarray(total), np.asarray(jacobian)

        start = self._problem.complete_case_fit.theta
        return find_root(system, start[: self._problem.outcome.width])

    def influence(self, mechanism: Regression, beta: Array) -> tuple[Array, Array]:
        """Each row's influence on (a, b): as fitted, and by one step of the jackknife."""
        problem = self._problem
        parts = self._at(beta)
        score, predicted_score = (x * residual[:, None] for x, _, residual, _ in parts)
        times_d = np.hstack([self._predicted.mechanism, score - predicted_score])
        rows = self._d[:, None] * times_d
        rows[:, mechanism.width :] += score
        rows *= problem.weights[:, None]

        # Minus a row's Jacobian is the sum of three outer products, left by right.
        size = rows.shape[1]
        left, right = np.zeros((2, problem.n, 3, size))
        left[:, 0] = (problem.weights * np.where(problem.complete, self._d, 0))[:, None] * times_d
        right[:, 0, : mechanism.width] = np.nan_to_num(mechanism.x)
        for k, (x, weights, _, variance) in enumerate(parts, start=1):
            left[:, k, mechanism.width :] = (weights * variance)[:, None] * x
            right[:, k, mechanism.width :] = x
        total = left.reshape(-1, size).T @ right.reshape(-1, size) + FAINT_RIDGE * np.eye(size)
        inverse = np.linalg.inv(total)

        # Woodbury's identity gives the inverse without the row from a 3 by 3 system.
        influence = rows @ inverse.T
        scaled_left = left @ inverse.T
        extra = np.linalg.solve(np.eye(3) - right @ scaled_left.mT, right @ influence[:, :, None])
        return influence, influence + (scaled_left.mT @ extra)[:, :, 0]

    def _at(self, beta: Array) -> list[tuple[Array, Array, Array, Array]]:
        """For the rows as observed and as predicted: x, the weights, residuals and variances."""
        distribution = self._problem.distribution
        parts = []
        for x, y, factor in [
            (self._x, self._y, 1 + self._d),
            (self._predicted.x, self._predicted.y, -self._d),
        ]:
            mean = distribution.mean(x @ beta)
            weights = self._problem.weights * factor
            parts.append((x, weights, y - mean, distribution.mean_slope(mean)))
        return parts
