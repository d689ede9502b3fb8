"""Warnings of what the data hold about the gaps, and a method does not use."""

import numpy as np

from bayesmiss.errors import quoted
from bayesmiss.fitting.task import Task
from bayesmiss.formulas.terms import unique
from bayesmiss.numerics.inference import association_test
from bayesmiss.numerics.linalg import Array
from bayesmiss.problem.derived import derived_columns
from bayesmiss.problem.findings import Findings
from bayesmiss.problem.problem import Problem
from bayesmiss.problem.sampling import Sampling
from bayesmiss.working.checks import as_regressors

_WORTH_USING = 0.2  # partial correlation


def check_unused(task: Task, findings: Findings) -> None:
    problem = task.problem
    if problem.seen.all() or task.method.function is not None:
        return
    if findings.diagnostics.get("engine") != "chained":
        _check_items(problem, findings, uses_complete=task.method.name == "calibrated_ipw")
    if task.method.models_gaps:
        problem.shared("derived columns", findings, lambda own: _check_derived(problem, own))
    if task.method.assumption == "mar" and problem.sampling.is_clustered:
        problem.shared("cluster rows", findings, lambda own: _check_clusters(problem, own))


def _check_items(problem: Problem, findings: Findings, *, uses_complete: bool) -> None:
    lacking = np.isnan(problem.outcome.v)
    seen = {
        name: lacking & ~np.isnan(problem.table[name].values)
        for name in problem.parsed.response.columns
        if name not in problem.covariates and (name in problem.incomplete or not uses_complete)
    }
    if unused := [name for name, rows in seen.items() if rows.any()]:
        findings.diagnostics["unused_items"] = unused
        findings.warn(
            "data",
            f"In {np.any(list(seen.values()), axis=0).sum():,} rows that lack the outcome, some of "
            f"its items were seen ({quoted(unused)}). This fit does not use them, and is biased if "
            "they bear on the gaps. mi imputes item by item, with its chained engine.",
            columns=unused,
        )


def _check_derived(problem: Problem, findings: Findings) -> None:
    names = unique([*problem.parsed.columns, *problem.auxiliaries])
    findings.items += derived_columns(problem.table, names)


def _check_clusters(problem: Problem, findings: Findings) -> None:
    names = unique([*problem.parsed.columns, *problem.auxiliaries])
    predicted = [name for name in problem.incomplete if _predicted_by_cluster(problem, name, names)]
    if predicted:
        findings.warn(
            "data",
            f"The other rows of a cluster of '{problem.survey.cluster}' predict "
            f"{quoted(predicted)}, but gaps are imputed or weighted without them. If being missing "
            "depends on those rows, as dropout does on earlier visits, this fit is biased.",
            remedy="Put their values in a column, and name it in auxiliary=.",
            columns=predicted,
        )


def _predicted_by_cluster(problem: Problem, name: str, names: tuple[str, ...]) -> bool:
    """Whether a value's residual, given its own row, follows the mean residual of its cluster."""
    codes = problem.sampling.clusters
    assert codes is not None
    seen = ~np.isnan(problem.table[name].values)
    counts = np.bincount(codes, seen)
    others = as_regressors(problem, [each for each in names if each != name])
    others = np.where(np.isnan(others), np.nanmean(others, axis=0), others)
    x, own = (
        np.column_stack([np.ones(problem.n), others])[seen],
        as_regressors(problem, [name])[seen],
    )
    residuals: Array = (own - x @ np.linalg.lstsq(x, own, rcond=None)[0])[:, -1]
    mates = counts[codes[seen]] - 1
    rows = mates > 0
    if rows.sum() < 20 or not counts[codes[~seen]].any():
        return False
    totals = np.bincount(codes[seen], residuals)[codes[seen]]
    mine, theirs = residuals[rows], (totals - residuals)[rows] / mates[rows]
    test = association_test(
        mine[:, None],
        theirs[:, None],
        x[rows, :1],
        Sampling(np.ones(rows.sum()), clusters=codes[seen][rows]),
    )
    return test.p_value < 0.01 and np.corrcoef(mine, theirs)[0, 1] > _WORTH_USING
