"""Whether the rows hold enough information for methods that are made for large samples."""

import numpy as np

from bayesmiss.fitting.task import Task
from bayesmiss.numerics.linalg import Array
from bayesmiss.numerics.sandwich import effective_size
from bayesmiss.problem.estimate import Estimate
from bayesmiss.problem.findings import Findings
from bayesmiss.problem.problem import Problem

_LARGEST_SHARE = 0.1  # of the total weight, in one row
_UNTRUSTED = "Standard errors and checks that are made for large samples cannot be trusted."


def count_information(task: Task, estimate: Estimate) -> None:
    """Mark a fit that rests on too few rows, events or weights."""
    problem = task.problem
    findings = estimate.findings
    if problem.trial is not None or (problem.no_complete_fit and not estimate.converged):
        return
    is_chained = findings.engine == "chained"
    rows, kind = _sparsest(problem) if is_chained else (problem.complete, "complete")
    width = problem.outcome.width
    count = int(rows.sum())
    needed = width * (5 if rows.all() else task.method.rows_per_term)
    if count < min(needed, problem.n):
        findings.warn(
            "errors",
            f"Only {count} rows are {kind}, for {width} coefficients ({needed} are needed). "
            f"{_UNTRUSTED}",
            severity="weak",
        )
        return
    if problem.sampling.is_weighted:
        _count_weights(problem, rows, needed, findings)
    if problem.family.is_binary or problem.distribution.is_count or problem.distribution.is_hazard:
        _count_events(problem, rows, min(needed, 10 * width), findings)
    if estimate.converged and not estimate.model_based and not is_chained:
        _find_lone_row(problem, findings)


def _sparsest(problem: Problem) -> tuple[Array, str]:
    """The chain needs no complete rows, but it does need each column beside the outcome."""
    has_outcome = ~np.isnan(problem.outcome.v)
    rows = {
        name: has_outcome & ~np.isnan(problem.table[name].values) for name in problem.incomplete
    }
    name = min(rows, key=lambda name: rows[name].sum())
    return rows[name], "complete" if len(rows) == 1 else f"complete in '{name}' and the outcome"


def _find_lone_row(problem: Problem, findings: Findings) -> None:
    if problem.leverage.max() > 0.99:
        x = problem.outcome.x[problem.complete]
        alone = np.abs(problem.outcome.x[problem.leverage.argmax()]) / np.abs(x).mean(axis=0)
        findings.warn(
            "errors",
            f"The term '{problem.terms[alone.argmax()]}' rests on one complete row, whose error no "
            "sandwich can see, so its interval is too short.",
            remedy="Merge that level with another, or check the row.",
            severity="weak",
        )


def _count_weights(problem: Problem, rows: Array, needed: int, findings: Findings) -> None:
    weights = problem.weights[rows]
    effective = effective_size(weights)
    largest = weights.max() / weights.sum()
    dominant = largest > max(_LARGEST_SHARE, 10 / len(weights))
    if dominant or effective < min(needed, len(weights) / 2):
        findings.warn(
            "weights",
            f"The weights '{problem.survey.weights}' make the {len(weights):,} complete rows count "
            f"as {effective:,.0f}, and one row has {largest:.0%} of the total. {_UNTRUSTED}",
            remedy="Check the largest weights, and consider trimming them.",
            severity="weak",
        )


def _count_events(problem: Problem, rows: Array, needed: int, findings: Findings) -> None:
    y = problem.outcome.v[rows]
    weights = problem.weights[rows]
    # Rows that are weighted unequally count for fewer.
    events = y[y > 0].sum() * effective_size(weights[y > 0]) / max((y > 0).sum(), 1)
    kind = "events"
    if problem.family.is_binary and (others := effective_size(weights[y == 0])) < events:
        events = others
        kind = "rows without the event"
    if events < needed:
        findings.warn(
            "errors",
            f"The complete rows hold only {events:.0f} {kind} of '{problem.outcome.label}', for "
            f"{problem.outcome.width} coefficients ({needed} are needed). {_UNTRUSTED}",
            remedy="Use fewer terms.",
            severity="weak",
        )
