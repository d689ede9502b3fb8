"""Fitting one method."""

import warnings
from dataclasses import replace
from typing import Any

from bayesmiss.errors import BayesmissWarning
from bayesmiss.methods.consequences import weigh_checks
from bayesmiss.methods.information import count_information
from bayesmiss.methods.partners import check_against_partner
from bayesmiss.methods.request import Call, MethodSpec, Task
from bayesmiss.methods.result import Fit
from bayesmiss.methods.running import one_thread, run_estimator
from bayesmiss.methods.setting import Setting
from bayesmiss.methods.standard_errors import with_requested_errors
from bayesmiss.methods.unused import check_unused
from bayesmiss.model.estimate import Estimate, Findings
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
        result = as_fit(task, call, run(task, notify))
    task.problem.forget()
    for sentence in result.warnings:
        warnings.warn(sentence, BayesmissWarning, stacklevel=2)
    return result


def run(task: Task, notify: Notify) -> Estimate:
    """Run a planned fit."""

    def labelled(stage: str, done: float | None = None) -> None:
        notify(f"{task.label}: {stage}", done)

    task = replace(task, options=replace(task.options, notify=labelled))
    return estimate_of(task)


def as_fit(task: Task, call: Call, estimate: Estimate) -> Fit:
    return Fit(task.label, task.assumption, Setting.of(task.problem, call), estimate)


def estimate_of(task: Task) -> Estimate:
    """The method's estimate, with the errors that were asked for and every check."""
    estimate = run_estimator(task)
    with one_thread():
        estimate = with_requested_errors(task, estimate)
        count_information(task, estimate)
        check_working_models(task, estimate, estimate.findings)
    return estimate


def check_working_models(task: Task, estimate: Estimate, findings: Findings) -> None:
    check_unused(task, findings)
    check_against_partner(task, estimate, findings)
    weigh_checks(task, estimate, findings)
