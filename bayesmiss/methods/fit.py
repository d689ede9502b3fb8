"""Fitting one method."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from bayesmiss.errors import BayesmissWarning, SpecificationError
from bayesmiss.methods.bootstrap import with_bootstrap_errors
from bayesmiss.methods.request import Call, MethodSpec, Task
from bayesmiss.methods.result import Fit, Setting
from bayesmiss.methods.running import run_estimator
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
        A DataFrame, with NaN where values are missing. It is not modified.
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
    for sentence in result.warnings:
        warnings.warn(sentence, BayesmissWarning, stacklevel=2)
    return result


def run(task: Task, call: Call, notify: Notify) -> Fit:
    """Run a planned fit."""

    def labelled(stage: str, done: float | None = None) -> None:
        notify(f"{task.label}: {stage}", done)

    task = replace(task, options=replace(task.options, notify=labelled))
    estimate = run_estimator(task)
    complete, width = int(task.problem.seen.sum()), task.problem.outcome.width
    if complete < min(5 * width, task.problem.n):
        estimate.findings.warn_weak(
            f"Only {complete} rows are complete, for {width} coefficients. Standard errors and "
            "checks that are made for large samples cannot be trusted."
        )
    estimate = with_requested_errors(task, estimate)
    return Fit(task.label, task.method.assumption, Setting.of(task.problem, call), estimate)


def with_requested_errors(task: Task, estimate: Estimate) -> Estimate:
    """The estimate with the covariance that ``cov_type`` asks for."""
    if not estimate.converged or task.options.cov_type == "model":
        return estimate
    if task.options.cov_type == "bootstrap":
        return with_bootstrap_errors(task, estimate)
    if estimate.influence is None:
        raise SpecificationError(
            "cov_type='robust' needs influence values, and this fit has none. Use 'bootstrap'."
        )
    estimate.findings.notes.append("Standard errors are the sandwich, and intervals normal.")
    return replace(estimate, cov=estimate.influence.T @ estimate.influence, df=np.inf, draws=None)
