"""Checks that only a Cox model has."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesmiss.errors import BayesmissError, listing, quoted
from bayesmiss.estimators.weighting.at_random import Calibration
from bayesmiss.fitting.registry import BUILT_IN
from bayesmiss.fitting.task import Task
from bayesmiss.nuisance.checks import p_text
from bayesmiss.numerics.inference import ChiSquare
from bayesmiss.numerics.linalg import Array
from bayesmiss.numerics.survival.proportionality import drift_tests
from bayesmiss.problem.findings import Findings
from bayesmiss.problem.problem import Problem
from bayesmiss.request.options import Options

_LEVEL = 0.01
_FEWEST_EVENTS = 5  # in the average stratum


@dataclass(frozen=True)
class Proportionality:
    overall: ChiSquare
    by_term: dict[str, ChiSquare]
    rows: str  # that it was tested on, in words


def check_hazards(task: Task, findings: Findings) -> None:
    problem = task.problem
    if not problem.distribution.is_hazard:
        return
    if (test := proportionality(problem)) is not None:
        by_term = {term: each.p_value for term, each in test.by_term.items()}
        findings.diagnostics["proportional_hazards"] = test.overall.as_dict() | {"terms": by_term}
        findings.note(
            "setup", f"Test of proportional hazards{test.rows}: {p_text(test.overall.p_value)}."
        )
    if not task.method.models_missing_values or problem.complete.all():
        return
    if findings.engine != "chained":
        findings.note(
            "assumption",
            f"Assumes that censoring does not depend on {quoted(problem.missing_covariates)}, "
            "given the other covariates.",
            columns=problem.missing_covariates,
        )
    strata = len(np.unique(problem.follow_up.event_times[0]))
    if strata > 1 and (events := problem.outcome.v.sum() / strata) < _FEWEST_EVENTS:
        findings.warn(
            "identification",
            f"The strata have {events:.1f} events each, too few to learn each one's baseline "
            "hazard, by which this method fills the gaps.",
            remedy="Use coarser strata, or complete_case.",
            severity="weak",
        )


def proportionality(problem: Problem) -> Proportionality | None:
    """None if the complete rows cannot be fitted."""
    if problem.no_complete_fit:
        return None
    return problem.shared("proportionality", Findings(), lambda _: _tested(problem))


def hazard_cautions(problem: Problem, frame: pd.DataFrame) -> list[str]:
    """What holds for every method."""
    said = []
    follow_up = problem.follow_up
    idle = ~np.isin(follow_up.strata, follow_up.event_times[0])
    if idle.any():
        labels = frame[list(problem.parsed.strata)].iloc[problem.positions[idle]].drop_duplicates()
        names = listing((", ".join(map(str, row)) for row in labels.to_numpy()), most=5)
        said.append(
            f"{len(labels)} of the strata of {quoted(problem.parsed.strata)} ({names}) have no "
            f"event, so their {idle.sum():,} rows say nothing about the hazard ratios."
        )
    test = proportionality(problem)
    if test is not None and test.overall.p_value < _LEVEL:
        worst = max(test.by_term, key=lambda term: test.by_term[term].statistic)
        said.append(
            f"Hazards are not proportional ({p_text(test.overall.p_value)}), above all for "
            f"'{worst}', so each ratio is an average over the follow-up. If that term is only an "
            "adjustment, put its column in strata()."
        )
    return said


def _tested(problem: Problem) -> Proportionality:
    observed = problem.complete
    weights = problem.weights[observed]
    beta = problem.complete_case_fit.theta
    if observed.all():
        return _on_complete_rows(problem, weights, beta, "")
    found = _on_complete_rows(problem, weights, beta, ", in the complete rows")
    if found.overall.p_value < _LEVEL:
        # Gaps that depend on the outcome bend the complete rows' hazards. Weights undo that.
        with suppress(BayesmissError, np.linalg.LinAlgError):
            weights = problem.weights.copy()
            wider = BUILT_IN["calibrated_ipw"].prepared(problem, Options(), Findings())
            weights[observed] *= 1 + Calibration(wider, []).at(np.zeros(problem.n))[1].mass
            beta = problem.outcome.fit(observed, weights).theta
            rows = ", in the complete rows weighted to stand for all"
            found = _on_complete_rows(problem, weights[observed], beta, rows)
    return found


def _on_complete_rows(problem: Problem, weights: Array, beta: Array, rows: str) -> Proportionality:
    def sandwich(scores: Array) -> Array:
        return problem.sampling.sandwich(scores, complete)

    complete = np.flatnonzero(problem.complete)
    order = problem.follow_up.take(complete).by_time()
    complete = complete[order]
    weights = weights[order]
    is_robust = problem.sampling.needs_sandwich or np.ptp(weights) > 0
    overall, each = drift_tests(
        problem.follow_up.take(complete),
        problem.outcome.x[complete],
        weights,
        beta,
        sandwich if is_robust else None,
    )
    return Proportionality(overall, dict(zip(problem.terms, each, strict=True)), rows)
