"""What the weighting methods read off their weights."""

import numpy as np

from bayesmiss.numerics.linalg import Array
from bayesmiss.numerics.sandwich import effective_size
from bayesmiss.problem.findings import Findings
from bayesmiss.problem.problem import Problem


def check_weights(problem: Problem, inverse: Array, least_share: float, findings: Findings) -> None:
    """Mark a fit whose weights leave under ``least_share`` of the complete rows' information.

    ``inverse`` is one over each complete row's chance of being complete.
    """
    sampling = problem.weights[problem.complete]
    effective = effective_size(sampling * inverse)
    largest = float(inverse.max() / np.average(inverse, weights=sampling))
    extreme = effective < least_share * effective_size(sampling)
    findings.diagnostics |= {
        "largest_weight": largest,
        "effective_rows": effective,
        "extreme_weights": extreme,
    }
    said = (
        f"largest weight is {largest:.1f} times the mean, and the {len(inverse):,} complete rows "
        f"count as {effective:,.0f}"
    )
    if extreme:
        findings.warn(
            "weights",
            f"The weights are extreme: the {said}. A few rows decide the estimates, and the "
            "intervals may be too short.",
            severity="weak",
        )
    else:
        findings.note("weights", f"The {said}.")


def weighted_scale(problem: Problem, beta: Array, inverse: Array) -> float:
    """A Gaussian outcome's error variance in all the rows; 1 for the other families."""
    outcome, observed = problem.outcome, problem.complete
    if not outcome.distribution.is_normal:
        return 1.0
    residuals = (outcome.v[observed] - outcome.x[observed] @ beta) * outcome.v_scale
    return float(np.average(residuals**2, weights=problem.weights[observed] * inverse))
