"""Fitting one method."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from bayesmiss.errors import BayesmissWarning, ConvergenceError
from bayesmiss.estimators.complete_case import complete_case
from bayesmiss.methods.request import MethodSpec, Task, plan
from bayesmiss.methods.result import Fit, Setting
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
    (task,) = plan(formula, data, [spec], {**keywords, "family": family})
    with progress_display(keywords.get("progress")) as notify:
        result = run(task, notify)
    for sentence in result.warnings:
        warnings.warn(sentence, BayesmissWarning, stacklevel=2)
    return result


def run(task: Task, notify: Notify) -> Fit:
    """Run a planned fit."""

    def labelled(stage: str, done: float | None = None) -> None:
        notify(f"{task.label}: {stage}", done)

    if task.problem.seen.all():
        estimate = complete_case(task.problem, task.options)
    else:
        task.method.require_applicable(task.problem)
        labelled("setting up")
        estimate = _guarded(replace(task, options=replace(task.options, notify=labelled)))
    return Fit(task.label, task.method.assumption, Setting.of(task.problem), estimate)


def _guarded(task: Task) -> Estimate:
    """Run the estimator so that a numerical failure is a result, never a number or a crash."""
    width = task.problem.outcome.width
    try:
        # One thread, because sums split over several would depend on the number of cores.
        # Searches overflow on their way and recover; what they return is checked below.
        with threadpool_limits(1), np.errstate(all="ignore"):
            estimate = task.method.run(task.problem, task.options)
    except ConvergenceError as error:
        return Estimate.failed(width, str(error), Findings())
    except np.linalg.LinAlgError:
        reason = "The fit met a singular matrix, so the data barely determine this model."
        return Estimate.failed(width, f"{reason} Simplify it.", Findings())
    variances = np.diag(estimate.cov)
    usable = np.isfinite([estimate.params, variances]).all() and (variances > 0).all()
    if estimate.converged and not usable:
        reason = "The fit ended without finite estimates and standard errors. Simplify the model."
        return Estimate.failed(width, reason, estimate.findings)
    return estimate
