"""The weighted fit, and summaries and checks of the weights, for all the weighting methods."""

import numpy as np

from bayesmiss.designs.independent.analysis import GlmAnalysis
from bayesmiss.designs.independent.fits import LikelihoodFit
from bayesmiss.errors import ConvergenceError
from bayesmiss.numerics.linalg import Array
from bayesmiss.numerics.sandwich import effective_size
from bayesmiss.problem.findings import Findings
from bayesmiss.problem.problem import Problem


def weighted_fit(problem: Problem, inverse: Array) -> LikelihoodFit:
    """The analysis of the complete rows, with ``inverse`` as further weights that are known."""
    outcome = problem.outcome
    complete = problem.complete
    weights = np.zeros(problem.n)
    weights[complete] = problem.weights[complete] * inverse
    x = outcome.x[complete]
    maximum = outcome.maximum(x, complete, weights[complete])
    if maximum.divergence is not None:
        raise ConvergenceError("The formula has no finite fit to the weighted rows.")
    return GlmAnalysis.of(problem).at_maximum(maximum, x, outcome.v[complete], weights)


def check_weights(problem: Problem, inverse: Array, least_share: float, findings: Findings) -> None:
    """Warn if the effective sample size is under ``least_share`` of the complete rows' own.

    ``inverse`` is one over each complete row's probability of being complete.
    """
    sampling = problem.weights[problem.complete]
    effective = effective_size(sampling * inverse)
    largest = float(inverse.max() / np.average(inverse, weights=sampling))
    summary = record_weights(largest, effective, len(inverse), findings)
    extreme = effective < least_share * effective_size(sampling)
    findings.record(extreme_weights=bool(extreme))
    if extreme:
        findings.warn(
            "weights",
            f"The weights are extreme: the {summary}. A few rows decide the estimates, and the "
            "confidence intervals may be too short.",
            severity="weak",
        )
    else:
        findings.note("weights", f"The {summary}.")


def record_weights(largest: float, effective: float, n_complete: int, findings: Findings) -> str:
    """Keep the figures among the diagnostics, and word them."""
    findings.diagnostics |= {"largest_weight": largest, "effective_rows": effective}
    return (
        f"largest weight is {largest:.1f} times the mean, and the {n_complete:,} complete rows "
        f"count as {effective:,.0f}"
    )


def weighted_scale(problem: Problem, beta: Array, inverse: Array) -> float:
    """A Gaussian outcome's error variance in all the rows; 1 for the other families."""
    outcome = problem.outcome
    if not outcome.distribution.is_normal:
        return 1.0
    residuals = (outcome.v - outcome.x @ beta)[problem.complete] * outcome.v_scale
    return float(np.average(residuals**2, weights=problem.weights[problem.complete] * inverse))
