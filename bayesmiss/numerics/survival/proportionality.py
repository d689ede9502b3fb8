"""The score test that log hazard ratios do not drift with time (Grambsch and Therneau, 1994)."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bayesmiss.numerics.inference import ChiSquare
from bayesmiss.numerics.linalg import Array
from bayesmiss.numerics.survival.cox import PartialLikelihood
from bayesmiss.numerics.survival.risk_sets import FollowUp


def drift_tests(
    follow_up: FollowUp,
    x: Array,
    weights: Array,
    beta: Array,
    sandwich: Callable[[Array], Array] | None,
) -> tuple[ChiSquare, list[ChiSquare]]:
    """For all the columns together, and for each. ``beta`` must be the maximum.

    ``sandwich`` makes a covariance from rows' scores; without it the information serves.
    """
    at = PartialLikelihood(follow_up.risk_sets, x, weights, beta)
    clock = _share_failed(follow_up)
    clock -= np.average(clock, weights=follow_up.risk_sets.counts)
    slopes = np.linalg.solve(at.information(), at.information(clock))
    scores = at.scores(clock) - at.scores() @ slopes
    total = scores.sum(axis=0)
    if sandwich is None:
        cov = at.information(clock**2) - at.information(clock) @ slopes
    else:
        cov = sandwich(scores - np.outer(weights / weights.sum(), total))
    # A term that is informed by one event time alone cannot be shown to drift.
    floor = 1e-9 * np.diag(at.information())
    variances, axes = np.linalg.eigh(cov)
    kept = variances > floor.max()
    whole = float(np.sum((total @ axes[:, kept]) ** 2 / variances[kept]))
    each = [
        ChiSquare(float(score**2 / variance), 1) if variance > least else ChiSquare(0.0, 0)
        for score, variance, least in zip(total, np.diag(cov), floor, strict=True)
    ]
    return ChiSquare(whole, int(kept.sum())), each


def _share_failed(follow_up: FollowUp) -> Array:
    """Just before each event time, by Kaplan and Meier's curve of all the strata together."""
    pooled = replace(follow_up, strata=0 * follow_up.strata, efron=False)
    risk = pooled.risk_sets
    surviving = np.append(1, np.cumprod(1 - risk.by_time(risk.ticks)))
    return 1 - surviving[np.searchsorted(pooled.event_times[1], follow_up.event_times[1])]
