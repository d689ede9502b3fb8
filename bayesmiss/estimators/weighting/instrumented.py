"""Weights calibrated through an instrument (D'Haultfoeuille, 2010; Wang, Shao and Kim, 2014).

Let v be a row of the mechanism, and a tilde mean that the incomplete column is replaced by its
prediction from the instruments and from what is always seen. With d = exp(-a'v) in a complete row
and -1 in the others, the estimator solves

    sum d v~ = 0,    sum (1 + d) x (y - mean(x'b)) - d x~ (y~ - mean(x~'b)) = 0.
"""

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
    """Right if being observed is logistic in the mechanism's terms, and free of the instrument.

    The instrument may predict the outcome, and no column needs a law.
    """
    findings, outcome, observed = Findings(), problem.outcome, problem.complete
    mechanism = WorkingModels(problem, options, findings).mechanism()
    predicted = predict(problem, mechanism)
    check_strength(problem, predicted, findings)
    always = [
        name for name in mechanism.model_matrix.terms.columns if name != problem.not_at_random
    ]
    check_overlap(problem, always, findings)
    try:
        a = _mechanism(problem, mechanism, predicted)
        d = np.full(problem.n, -1.0)
        d[observed] = np.exp(-mechanism.x[observed] @ a)
        average = _average(problem, mechanism, predicted, d)
        if outcome.distribution.is_canonical:
            score, beta = _solved(problem, predicted, d, findings)
            plain, jackknife = score.influence(mechanism, beta)
        else:
            # The predicted rows are left out: such a law has no score at a predicted outcome.
            beta, own = average.solve(
                outcome, outcome.distribution, problem.complete_case_fit.theta
            )
            plain = np.hstack([_on_mechanism(problem, mechanism, predicted, d), own])
            jackknife = left_out(plain, _leverage(problem, beta, 1 + d[observed]))
    except ConvergenceError as error:
        return Estimate.failed(outcome.model_matrix.names, str(error), findings)
    check_weights(problem, 1 + d[observed], _LEAST_EFFECTIVE_SHARE, findings)
    check_mechanism(problem, mechanism, predicted, d, findings)
    variable = MissingVariable(problem)
    variable.report(
        Implied(np.flatnonzero(observed), variable.values[observed], d[observed]), findings
    )

    own = jackknife[:, len(a) : len(a) + outcome.width] @ outcome.coefficient_map()[0].T
    cov, df = problem.sampling.small_sample_sandwich(own)
    mechanism_cov = problem.sampling.sandwich(jackknife[:, : len(a)])
    estimate = Estimate.from_working_scale(outcome, beta, plain[:, len(a) :])
    return replace(
        estimate,
        cov=cov,
        average=average,
        jackknife=own,
        allows_for_weights=True,
        allows_for_clusters=True,
        scale=weighted_scale(problem, beta, 1 + d[observed]),
        df=df,
        nuisance=tuple(nuisance_rows("mechanism", mechanism, a, mechanism_cov)),
        findings=findings,
    )


def _on_mechanism(
    problem: Problem, mechanism: Regression, predicted: Prediction, d: Array
) -> Array:
    """Each row's influence on the mechanism's coefficients."""
    observed, rows = problem.complete, (problem.weights * d)[:, None] * predicted.mechanism
    slope = rows[observed].T @ mechanism.x[observed] + FAINT_RIDGE * np.eye(mechanism.width)
    return np.linalg.solve(slope, rows.T).T


def _average(problem: Problem, mechanism: Regression, predicted: Prediction, d: Array) -> Average:
    observed, weights = problem.complete, problem.weights[problem.complete]
    slopes = -(weights * d[observed])[:, None] * mechanism.x[observed]
    influence = _on_mechanism(problem, mechanism, predicted, d)
    return Average(
        problem.n, np.flatnonzero(observed), {}, weights * (1 + d[observed]), slopes, influence
    )


def _leverage(problem: Problem, theta: Array, inverse: Array) -> Array:
    outcome, observed, found = problem.outcome, problem.complete, np.zeros(problem.n)
    information = outcome.distribution.information(outcome.predictors(theta, observed))
    found[observed] = leverages(
        outcome.x[observed], problem.weights[observed] * inverse * information
    )
    return found


def _mechanism(problem: Problem, mechanism: Regression, predicted: Prediction) -> Array:
    """Solve sum d v~ = 0.

    That is not convex. But given the coefficients of the terms that hold the missing value, the
    others minimise a convex function, which leaves a search in few dimensions.
    """
    observed, weights = problem.complete, problem.weights[problem.complete]
    holds = mechanism.model_matrix.reads([problem.not_at_random])
    always, rest = mechanism.x[observed][:, ~holds], mechanism.x[observed][:, holds]
    guess = predicted.mechanism[observed][:, holds]
    totals = problem.weights[~observed] @ predicted.mechanism[~observed]
    ridge, a = np.full(always.shape[1], FAINT_RIDGE), np.zeros(mechanism.width)

    def system(gamma: Array) -> tuple[Array, Array]:
        b = calibrate(always, weights, rest @ gamma, totals[~holds], ridge, a[~holds])
        if b is None or np.abs(gamma).max() > _STEEPEST or np.abs(ridge * b).max() > 1e-4:
            return np.full(len(gamma), np.nan), np.eye(len(gamma))
        a[~holds], a[holds] = b, gamma
        mass = weights * np.exp(-always @ b - rest @ gamma)
        moved = np.linalg.solve(
            (always.T * mass) @ always + np.diag(ridge), (always.T * mass) @ rest
        )
        return mass @ guess - totals[holds], -(guess.T * mass) @ (rest - always @ moved)

    root = find_root(system, a[holds])
    if root is None or not np.isfinite(system(root)[0]).all():
        raise ConvergenceError(
            "No mechanism of this form makes the instrument balance between complete and "
            "incomplete rows. The instrument may be too weak, or may itself affect being "
            "observed. Use sensitivity(), which needs none."
        )
    return a


def _solved(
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
        self._problem, self._predicted, self._d = problem, predicted, d
        outcome = problem.outcome
        # An incomplete row has the factor 1 + d = 0, but 0 * NaN is NaN.
        own = np.nan_to_num(outcome.x), np.nan_to_num(outcome.v), 1 + d
        self._parts = [own, (predicted.x, predicted.y, -d)]

    def solve(self) -> Array | None:
        problem, weights = self._problem, self._problem.weights

        def system(beta: Array) -> tuple[Array, Array]:
            total, slope = np.zeros(len(beta)), np.zeros((len(beta), len(beta)))
            for x, factor, residual, variance in self._at(beta):
                total += (weights * factor * residual) @ x
                slope -= (x.T * (weights * factor * variance)) @ x
            return total, slope

        return find_root(system, problem.complete_case_fit.theta[: problem.outcome.width])

    def influence(self, mechanism: Regression, beta: Array) -> tuple[Array, Array]:
        """Each row's influence on (a, b): as fitted, and by one step of the jackknife."""
        problem, d, weights = self._problem, self._d, self._problem.weights
        (x, own, residual, variance), (guess, other, miss, spread) = self._at(beta)
        gap = x * residual[:, None] - guess * miss[:, None]
        rows = np.hstack([d[:, None] * self._predicted.mechanism, d[:, None] * gap])
        rows[:, mechanism.width :] += x * residual[:, None]
        rows *= weights[:, None]

        # Minus a row's Jacobian is the sum of three outer products, left by right.
        size, odds = rows.shape[1], np.where(problem.complete, d, 0)
        first, second = slice(mechanism.width), slice(mechanism.width, None)
        left, right = np.zeros((2, problem.n, 3, size))
        left[:, 0] = (weights * odds)[:, None] * np.hstack([self._predicted.mechanism, gap])
        right[:, 0, first] = np.nan_to_num(mechanism.x)
        left[:, 1, second], right[:, 1, second] = (weights * own * variance)[:, None] * x, x
        left[:, 2, second], right[:, 2, second] = (weights * other * spread)[:, None] * guess, guess
        whole = left.reshape(-1, size).T @ right.reshape(-1, size) + FAINT_RIDGE * np.eye(size)
        inverse = np.linalg.inv(whole)

        # Woodbury's identity gives the inverse without the row from a 3 by 3 system.
        plain, pulled = rows @ inverse.T, left @ inverse.T
        leverage = right @ pulled.mT
        extra = np.linalg.solve(np.eye(3) - leverage, right @ plain[:, :, None])
        return plain, plain + (pulled.mT @ extra)[:, :, 0]

    def _at(self, beta: Array) -> list[tuple[Array, Array, Array, Array]]:
        """For the row as seen and as predicted: its design, factor, residual and variance."""
        outcome, found = self._problem.outcome, []
        for x, y, factor in self._parts:
            mean = outcome.distribution.mean(x @ beta)
            found.append((x, factor, y - mean, outcome.distribution.mean_slope(mean)))
        return found
