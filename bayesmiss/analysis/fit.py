"""Fitting one method."""

import warnings
from typing import Any, Unpack

from bayesmiss.analysis.fit_result import Fit, as_fit
from bayesmiss.errors import BayesmissWarning
from bayesmiss.fitting.call import Call
from bayesmiss.fitting.estimating import run
from bayesmiss.fitting.screening import screened
from bayesmiss.fitting.task import MethodSpec
from bayesmiss.fitting.validation import has_visits
from bayesmiss.progress import progress_display, waiting
from bayesmiss.records.setting import Setting
from bayesmiss.request.keywords import Keywords, explains_keywords


@explains_keywords
def fit(
    formula: str,
    data: Any,
    *,
    method: str | MethodSpec | None = None,
    family: str = "gaussian",
    term: str | None = None,
    **keywords: Unpack[Keywords],
) -> Fit:
    """Fit a regression with missing data by one method.

    Parameters
    ----------
    formula
        Such as ``"y ~ u + np.log(z) + C(g)"``.
    data
        A pandas or polars DataFrame, or a dict of arrays. It is not modified.
    method
        A name from :func:`available_methods`. By default ``mi``; in a trial ``mmrm``, or ``ipw``
        for a binary outcome.
    family
        The outcome's law, such as ``"gaussian"``, ``"binomial"`` or ``"poisson"``.
        :func:`available_methods` lists those that each method takes.
    term
        The term of interest, with which the summary and the report begin. By default it is the
        incomplete covariate, or else the first slope; in a trial, the arm at the last visit.
    **keywords
        They are explained below. One that the method does not use is an error.

    Returns
    -------
    Fit
        If the method fails on good input, it has ``converged=False``, NaN estimates, and the
        reason first among its ``warnings``. Each of those is also issued as a Python warning.

    Raises
    ------
    DataError, SpecificationError
        For bad input, for data that are not what they seem (see ``as_is``), and for a model that
        the method cannot identify.
    """
    if method is None:
        in_trial = "mmrm" if family in (None, "gaussian") else "ipw"
        method = in_trial if has_visits(keywords) else "mi"
    spec = method if isinstance(method, MethodSpec) else MethodSpec(method, method, {})
    call = Call.of(formula, data, [spec], {**keywords, "family": family, "term": term})
    with waiting("preparing the data", keywords.get("progress")):
        call, (task,) = screened(call)
    Setting.of(task.whole, call).require_known_words()
    with progress_display(keywords.get("progress")) as notify:
        result = as_fit(task, call, run(task, notify))
    task.forget()
    for sentence in result.warnings:
        warnings.warn(sentence, BayesmissWarning, stacklevel=2)
    return result
