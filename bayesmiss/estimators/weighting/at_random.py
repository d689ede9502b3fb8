"""Calibrated weights under missing at random, and under a given dependence on the missing value."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from bayesmiss.errors import ConvergenceError, quoted
from bayesmiss.estimators.weighting.basis import Basis, bases, observed_columns
from bayesmiss.estimators.weighting.weights import check_weights, weighted_scale
from bayesmiss.nuisance.checks import check_overlap
from bayesmiss.numerics.calibration import calibrate
from bayesmiss.numerics.linalg import Array
from bayesmiss.numerics.sandwich import left_out
from bayesmiss.problem.average import Average
from bayesmiss.problem.estimate import Estimate, Extras, Implied
from bayesmiss.problem.findings import Findings
from bayesmiss.problem.problem import Problem
from bayesmiss.problem.variable import MissingVariable
from bayesmiss.request.options import Options

_LEAST_EFFECTIVE_SHARE = 0.2


def calibrated_ipw(problem: Problem, options: Options) -> Estimate:
    """Weight the complete rows so that they match all rows in the fully observed columns.

    Right if being complete depends only on what was seen, and either the log odds of that or the
    formula's expected score is near a spline surface in those columns.
    """
    calibration = Calibration(problem, [])
    estimate, distribution = calibration.at(np.zeros(problem.n))
    estimate.findings.prepend(calibration.findings)
    calibration.variable.report(distribution, estimate.findings)
    return estimate


class Calibration:
    """A complete row's odds of being missing are exp(-h'a - delta u), for a basis h."""

    def __init__(self, problem: Problem, groups: Sequence[Array]) -> None:
        """``groups`` are masks of rows that will get deltas of their own."""
        self.findings = Findings()
        self._problem = problem
        self.variable = MissingVariable(problem)
        values = self.variable.in_steps(self.variable.values[problem.complete])
        self._centred = values - np.median(values)
        names = observed_columns(problem)
        check_overlap(problem, names, self.findings)
        for basis in bases(problem, groups):
            self._basis = basis
            if self._odds(np.zeros(len(values))) is not None:
                break
        else:
            raise ConvergenceError(
                f"No weighting of the complete rows resembles the incomplete ones in "
                f"{quoted(names)}: some kinds of row are never complete. Only a model can "
                "extrapolate to them, as mar_mle does."
            )
        self.findings.diagnostics["basis_size"] = basis.matrix.shape[1]
        if names:
            self.findings.note(
                "weights",
                f"The weights balance {quoted(names)}, {basis.description}.",
                columns=names,
            )

    def at(self, deltas: Array, *, influence: bool = True) -> tuple[Estimate, Implied]:
        """The fit for each row's delta, and what it implies of the missing values."""
        problem, observed = self._problem, self._problem.complete
        self.variable.require_overlap(deltas)
        odds = self._odds(deltas[observed] * self._centred)
        if odds is None:
            raise ConvergenceError("No weights balance the rows at this delta.")
        findings = Findings()
        check_weights(problem, 1 + odds, _LEAST_EFFECTIVE_SHARE, findings)
        distribution = Implied(np.flatnonzero(observed), self.variable.values[observed], odds)
        return _weighted_fit(problem, self._basis, odds, findings), distribution

    def _odds(self, tilt: Array) -> Array | None:
        problem, basis, observed = self._problem, self._basis, self._problem.complete
        complete, weights = basis.matrix[observed], problem.weights[observed]
        totals = problem.weights[~observed] @ basis.matrix[~observed]
        # The part of the tilt that the basis can undo is taken out first, which keeps exp() tame.
        start = -np.linalg.lstsq(complete, tilt, rcond=1e-4)[0] if tilt.any() else 0 * totals
        start[0] += np.log(weights @ np.exp(-complete @ start - tilt) / totals[0])
        a = calibrate(complete, weights, tilt, totals, basis.ridge, start)
        if a is None:
            return None
        # Where no weights balance a column, the penalty alone stops its coefficient. An imbalance
        # of a quarter of the root of n moves a mean by a quarter of its standard error.
        columns = basis.exact if basis.exact > 1 else len(a)
        allowed = 1e-4 if basis.exact > 1 else 0.25 * np.sqrt(problem.weights.sum())
        if np.abs(basis.ridge * a)[:columns].max() > allowed:
            return None
        return np.exp(-complete @ a - tilt)


def _weighted_fit(problem: Problem, basis: Basis, odds: Array, findings: Findings) -> Estimate:
    outcome, observed = problem.outcome, problem.complete
    y, offset = outcome.v[observed], outcome.offset_in(observed)
    sampling, h = problem.weights[observed], basis.matrix[observed]
    weights = sampling * (1 + odds)
    fit = outcome.maximum(outcome.x[observed], observed, weights)
    if fit.divergence is not None:
        raise ConvergenceError("The formula has no finite fit to the weighted rows.")
    beta = fit.theta[: outcome.width]
    x, predictors = outcome.linearised(fit, observed)
    mass = weights * outcome.distribution.information(predictors)
    matrix, shift = outcome.coefficient_map()
    reach = x @ np.linalg.inv((x.T * mass) @ x)
    if outcome.distribution.is_canonical:
        own = (reach * (y - outcome.distribution.mean(x @ beta + offset))[:, None]) @ matrix.T
    else:
        own = (
            fit.influence
            / weights[:, None]
            @ block_diag(matrix, np.eye(len(outcome.distribution.extras))).T
        )

    # What an incomplete row would have contributed, by the odds-weighted regression on the basis.
    weighted = (sampling * odds)[:, None] * h
    projector = weighted @ np.linalg.inv(weighted.T @ h + np.diag(basis.ridge))
    expected = basis.matrix @ (projector.T @ own)
    surprise = odds[:, None] * (own - expected[observed])
    plain, corrected = expected.copy(), expected.copy()
    plain[observed] = own + surprise
    in_basis = np.einsum("ij,ij->i", projector, h)
    in_formula = mass * np.einsum("ij,ij->i", reach, x)
    unfitted = left_out(surprise, in_basis)
    corrected[observed] = left_out(own + unfitted, in_formula)
    # Where few complete rows stand for many, the basis fits their residuals away. A difference
    # from another fit would look surer than it is without this part of the variance.
    hidden = sampling**2 @ (unfitted**2 - surprise**2)

    width = outcome.width
    influence, jackknife = (
        problem.weights[:, None] * plain,
        (problem.weights[:, None] * corrected)[:, :width],
    )
    cov, df = problem.sampling.small_sample_sandwich(jackknife)
    extras, average = None, None
    if outcome.distribution.extras and not outcome.distribution.is_canonical:
        extras = Extras(fit.theta[width:], influence[:, width:])
    if problem.needs_average:
        imbalance = -problem.weights[:, None] * basis.matrix
        imbalance[observed] = weighted
        on_odds = imbalance @ np.linalg.inv(weighted.T @ h + np.diag(basis.ridge))
        average = Average(problem.n, np.flatnonzero(observed), {}, weights, -weighted, on_odds)
    return Estimate(
        params=matrix @ beta + shift,
        cov=cov,
        names=problem.terms,
        influence=influence[:, :width],
        extra_cov=np.diag(hidden[:width]),
        extras=extras,
        average=average,
        jackknife=jackknife,
        allows_for_weights=True,
        allows_for_clusters=True,
        scale=weighted_scale(problem, beta, 1 + odds),
        df=df,
        findings=findings,
    )
