"""Fitting one method."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from bayesmiss.errors import BayesmissWarning, DataError, SpecificationError
from bayesmiss.methods.bootstrap import with_bootstrap_errors
from bayesmiss.methods.request import Call, MethodSpec, Task
from bayesmiss.methods.result import Fit
from bayesmiss.methods.running import run_estimator
from bayesmiss.methods.setting import Setting
from bayesmiss.model.estimate import Estimate
from bayesmiss.progress import Notify, progress_display


def fit(
    formula: str, data: Any, *, method: str | MethodSpec, family: str = "gaussian", **keywords: Any
) -> Fit:
    """Fit a regression with missing data by one method.

    Parameters
    ----------
    formula
        Such as ``"y ~ u + np.log(z) + C(g)"``. It is evaluated as Python, so it must be trusted.
    data
        A pandas or polars DataFrame, or a dict of arrays. It is not modified.
    method
        A name from :func:`available_methods`.
    family
        ``"gaussian"``, ``"binomial"`` or ``"poisson"``, each with its canonical link.
    **keywords
        Roles (``instrument``, ``auxiliary``, ``incomplete``, ...), working models
        (``covariate_model``, ``mechanism``, ...) and the method's options (``draws``, ...).
        ``docs/interface.md`` lists them. One that the method does not use is an error.

    Returns
    -------
    Fit
        If the method fails on good input, it has ``converged=False``, NaN estimates, and the
        reason first among its ``warnings``. Each of those is also issued as a Python warning.

    Raises
    ------
    DataError, SpecificationError
        For bad input, and for a model that the method cannot identify.
    """
    spec = method if isinstance(method, MethodSpec) else MethodSpec(method, method, {})
    call = Call.of(formula, data, [spec], {**keywords, "family": family})
    (task,) = call.plan()
    with progress_display(keywords.get("progress")) as notify:
        result = run(task, call, notify)
    task.problem.forget()
    for sentence in result.warnings:
        warnings.warn(sentence, BayesmissWarning, stacklevel=2)
    return result


def run(task: Task, call: Call, notify: Notify) -> Fit:
    """Run a planned fit."""

    def labelled(stage: str, done: float | None = None) -> None:
        notify(f"{task.label}: {stage}", done)

    task = replace(task, options=replace(task.options, notify=labelled))
    return as_fit(task, call, estimate_of(task))


def as_fit(task: Task, call: Call, estimate: Estimate) -> Fit:
    return Fit(task.label, task.assumption, Setting.of(task.problem, call), estimate)


def estimate_of(task: Task) -> Estimate:
    estimate = run_estimator(task)
    complete, width = int(task.problem.seen.sum()), task.problem.outcome.width
    if complete < min(5 * width, task.problem.n):
        estimate.findings.warn_weak(
            f"Only {complete} rows are complete, for {width} coefficients. Standard errors and "
            "checks that are made for large samples cannot be trusted."
        )
    return with_requested_errors(task, estimate)


def with_requested_errors(task: Task, estimate: Estimate) -> Estimate:
    """The estimate with the covariance that ``cov_type``, the weights and the clusters call for."""
    problem, kind, findings = task.problem, task.options.cov_type, estimate.findings
    if problem.weighted:
        estimate = replace(estimate, llf=None)
    own = not problem.is_survey or (problem.cluster is None and estimate.allows_for_weights)
    if not estimate.converged or (kind == "model" and own):
        return estimate
    if kind == "bootstrap":
        return with_bootstrap_errors(task, estimate)
    if (influence := estimate.influence) is None:
        raise SpecificationError(
            "Sandwich errors need influence values, and this fit has none. Use "
            "cov_type='bootstrap'."
        )
    df, said = np.inf, "Standard errors are the sandwich, and intervals normal."
    if problem.cluster is not None:
        used = influence.any(axis=1)
        n, count = int(used.sum()), len(np.unique(problem.cluster[used]))
        if count <= influence.shape[1]:
            raise DataError(
                f"'{problem.survey.cluster}' has {count} cluster(s) in the rows that this fit "
                "uses, "
                f"too few for the errors of {influence.shape[1]} coefficients. Use finer clusters."
            )
        # The small-sample factor of Stata and statsmodels.
        influence = influence * np.sqrt(count / (count - 1) * (n - 1) / (n - influence.shape[1]))
        df, said = count - 1, f"Standard errors are the sandwich over {count:,} clusters."
    if said not in findings.notes:
        findings.notes.append(said)
    # Imputation noise is part of that estimate. A prior's pull is not part of a posterior's.
    noise = estimate.extra_cov if estimate.draws is None and estimate.extra_cov is not None else 0
    return replace(
        estimate, cov=problem.sandwich(influence) + noise, influence=influence, df=df, draws=None
    )
