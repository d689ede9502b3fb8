"""How far from missing at random must the truth be before a conclusion changes?"""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any, Unpack

import numpy as np
import pandas as pd

from bayesmiss.analysis.fit_result import Fit
from bayesmiss.analysis.sensitivity.arms import arm_question
from bayesmiss.analysis.sensitivity.curve import Curve, Deltas, default_grid
from bayesmiss.analysis.sensitivity.curve_models import CurvePlanner
from bayesmiss.analysis.sensitivity.mixture import averaged_over
from bayesmiss.analysis.sensitivity.model import CurveModel, Varied
from bayesmiss.analysis.sensitivity.plausibility import check_points
from bayesmiss.analysis.sensitivity.result import Sensitivity
from bayesmiss.errors import (
    BayesmissWarning,
    SpecificationError,
    quoted,
    suggestion,
)
from bayesmiss.fitting.method_rows import warn_of_rows_left_out
from bayesmiss.fitting.running import one_thread
from bayesmiss.fitting.screening import screened_alone
from bayesmiss.problem.quantities import LEVELS
from bayesmiss.problem.variable import MissingVariable
from bayesmiss.progress import progress_display
from bayesmiss.records.sensitivity import Question
from bayesmiss.records.setting import Setting
from bayesmiss.request.curve_keywords import CURVE_KEYWORDS, CurveRequest, of_the_fit
from bayesmiss.request.keywords import KEYWORDS, SensitivityKeywords, explains
from bayesmiss.request.options import COMPATIBLE_OPTIONS
from bayesmiss.request.plain import plain_keywords
from bayesmiss.request.request import MethodSpec, Request

_MOST_POINTS = 2500


@explains(CURVE_KEYWORDS | KEYWORDS)
def sensitivity(
    formula: str,
    data: Any,
    *,
    term: str | None = None,
    family: str = "gaussian",
    **keywords: Unpack[SensitivityKeywords],
) -> Sensitivity:
    """Refit one term at each of several departures from missing at random.

    Parameters
    ----------
    formula, data, family
        As for :func:`fit`.
    term
        The coefficient to follow, or a term of the ``estimand``. It may be left out if there is
        only one; or in a trial, for the difference between the arms at the last visit.
    **keywords
        The curve's own, from ``kind`` to ``cumulative`` below; and those of :func:`fit`, with the
        options of the curve's method.

    Examples
    --------
    >>> import bayesmiss as bm
    >>> data = bm.datasets.load("nhefs")
    >>> curve = bm.sensitivity("sbp ~ age", data, term="age", delta=[-0.02, 0, 0.02])
    >>> curve.method, curve.tipping_points
    ('calibrated_ipw', [])
    """
    request = Request.parse(formula, (), {**of_the_fit(keywords), "family": family})
    return analyse(screened_alone(request.on(data)), keywords, {}, term, {})


def analyse(
    request: Request,
    keywords: Mapping[str, Any],
    own: Mapping[str, Any],
    term: str | None,
    beside: Mapping[str, Fit],
) -> Sensitivity:
    """The curve that the ``keywords`` ask for, on the request's rows, with other fits ``beside``.

    Its method has the request's options, but for those of its ``own``.
    """
    asked = CurveRequest.parse(keywords, is_trial=request.has_visits)
    inherited = _comparisons_mi(request, asked)
    if inherited is not None:
        skipped = ["cov_type"]
        if asked.kind == "selection":
            skipped += ["engine", *COMPATIBLE_OPTIONS]
        own = {key: v for key, v in inherited.keywords.items() if key not in skipped} | dict(own)
    entry = MethodSpec("curve", "curve", own)
    term = term or request.term
    if request.has_visits:
        trial = CurvePlanner(request, asked, entry).trial_task().problem
        if arms := arm_question(trial, term):
            request = request.updated({"estimand": arms.estimand})
            term = arms.term
            beside = {k: fit.between_arms() for k, fit in beside.items() if fit.arm_differences}
            if asked.where is None and asked.delta is None:
                # The same delta in both arms would all but cancel in their difference.
                where = arms.groups[: 2 if asked.delta_prior is None else 1] or None
                asked = replace(asked, where=where, given={**asked.given, "where": where})
    null = asked.null
    prior = asked.delta_prior

    with progress_display(request.progress) as notify, one_thread():
        model = CurvePlanner(request, asked, entry, notify).model()
        problem = model.task.problem
        groups = model.groups
        variable = model.variable
        if prior is not None and len(groups) > 1:
            raise SpecificationError(
                "delta_prior= takes one delta. Give where= one group, or none."
            )
        terms = problem.names
        setting = Setting.of(model.task.whole, request, imputes_times=asked.kind == "censoring")
        setting.require_known_words(term=False)
        term = _followed(term, terms)
        if null is None and problem.estimand.quantities.scale_of(term) not in LEVELS:
            null = 0.0
        j = terms.index(term)
        limits = _limits(request.value("bounds", entry) or {}, variable)
        axes = _axes(asked.delta, model)
        curve = Curve(model, limits)
        grid = list(product(*axes))
        # A likelihood's maximum is followed outwards from 0.
        for k, deltas in enumerate(sorted(grid, key=lambda d: (d[:-1], d[-1] > 0, abs(d[-1])))):
            notify("refitting at each delta", k / len(grid))
            curve(deltas)
        notify("solving for tipping points")
        tipping = [] if null is None else _tipping_points(curve, axes, j, null)
        slopes = _slopes(curve, model, j)
        posterior = None
        if prior is not None:
            mixed = averaged_over(model, curve, prior)
            posterior = Fit("averaged over delta", "selection", setting, mixed)
    zero = (0.0,) * len(groups)
    findings = curve.findings
    check_points(
        {deltas: curve(deltas) for deltas in grid}, curve(zero), variable, limits, findings
    )
    warn_of_rows_left_out(model.task, findings)
    findings.items[:0] = [note for note in problem.corrections if note not in findings.items]
    apart = [
        s.label for s in request.specs if set(s.keywords) - {"strategy"} and s is not inherited
    ]
    if apart:
        findings.note(
            "setup",
            f"The curve does not use the keywords that were given to {quoted(apart)} alone.",
        )
    given = {name: value for name, value in {**asked.given, **own}.items() if value is not None}
    question = Question(
        term=term,
        kind=asked.kind,
        method=model.method,
        null=null,
        variable=variable.name,
        meaning=model.meaning,
        quantity=variable.quantity,
        keywords=plain_keywords(given),
        weak=tuple(label for label, fit in beside.items() if fit.weakly_identified),
        groups=tuple(group.label for group in groups),
        prior=None if prior is None else (float(prior.mean()), float(prior.std())),
    )
    result = Sensitivity(
        question,
        setting,
        table=_table(curve, grid, model, term),
        origin=_table(curve, [zero], model, term),
        tipping=_table(curve, tipping, model, term),
        slopes=slopes,
        findings=findings,
        beside={fit.method: float(fit.params[term]) for fit in beside.values() if fit.converged},
        posterior=posterior,
    )
    for sentence in result.warnings:
        warnings.warn(sentence, BayesmissWarning, stacklevel=3)
    return result


def _comparisons_mi(request: Request, asked: CurveRequest) -> MethodSpec | None:
    """The comparison's one entry for mi, if the curve is mi's too and so takes its options."""
    by_mi = asked.method == "mi" or (asked.kind != "selection" and not request.has_visits)
    entries = [spec for spec in request.specs if spec.name == "mi"]
    return entries[0] if by_mi and len(entries) == 1 else None


def _followed(term: str | None, terms: Sequence[str]) -> str:
    if term is None and len(terms) > 1:
        raise SpecificationError(f"Say in term= which to follow: {quoted(terms)}.")
    if term is not None and term not in terms:
        raise SpecificationError(f"There is no term {term!r}. {suggestion(term, terms)}")
    return terms[0] if term is None else term


def _limits(
    bounds: Mapping[str | None, tuple[float, float]], variable: Varied
) -> tuple[float, float]:
    """Beyond these a value is impossible: the user's bounds, or 0 for a column with none below."""
    if not isinstance(variable, MissingVariable):
        return -np.inf, np.inf
    floor = 0 if variable.observed.min() >= 0 else -np.inf
    return bounds.get(None) or bounds.get(variable.name) or (floor, np.inf)


def _slopes(curve: Curve, model: CurveModel, j: int) -> list[float]:
    # A short difference would miss a curve that moves in steps.
    step = model.reach * (0.1 if model.moves_in_steps else 0.005)
    return [
        float(curve(tuple(end)).estimate.params[j] - curve(tuple(-end)).estimate.params[j])
        / (2 * step)
        for end in step * np.eye(len(model.groups))
    ]


def _axes(delta: Any, model: CurveModel) -> list[list[float]]:
    count = len(model.groups)
    if delta is None:
        sizes = {1: 11, 2: 5} if model.is_rough else {1: 21, 2: 11}
        return [default_grid(model.reach, sizes[count]).tolist()] * count
    try:
        apart = count == 2 and not np.isscalar(delta) and len(delta) == 2 and np.ndim(delta[0]) == 1
        axes = [
            np.unique(np.array(a, dtype=float, ndmin=1))
            for a in (delta if apart else [delta] * count)
        ]
        usable = all(len(axis) and np.isfinite(axis).all() for axis in axes)
        usable &= apart or np.ndim(delta) <= 1
    except (TypeError, ValueError):
        usable = False
    if not usable:
        raise SpecificationError(f"delta= takes a finite number or a list of them, not {delta!r}.")
    if np.prod([len(axis) for axis in axes]) > _MOST_POINTS:
        raise SpecificationError(
            f"delta= asks for more than {_MOST_POINTS} fits. Use fewer values: tipping points are "
            "solved for between them."
        )
    return [axis.tolist() for axis in axes]


def _tipping_points(curve: Curve, axes: list[list[float]], term: int, null: float) -> list[Deltas]:
    # Zero joins the path: the conclusion may change between it and the values asked for.
    paths = [sorted({*axis, 0.0}) for axis in axes]
    if len(axes) == 1:
        return curve.crossings([(delta,) for delta in paths[0]], term, null)
    lines = [[(a, b) for a in paths[0]] for b in axes[1]]
    lines += [[(a, b) for b in paths[1]] for a in axes[0]]
    return sorted({point for line in lines for point in curve.crossings(line, term, null)})


def _table(curve: Curve, grid: Sequence[Deltas], model: CurveModel, term: str) -> pd.DataFrame:
    j = curve.names.index(term)
    observed = [model.variable.observed_mean(group.mask) for group in model.groups]
    tails = ["", "_2"][: len(observed)]
    columns = [f"delta{tail}" for tail in tails]
    columns += ["term", "estimate", "std_error", "conf_low", "conf_high", "p_value", "converged"]
    columns += [f"{what}_mean{tail}" for tail in tails for what in ("implied", "observed")]
    rows = []
    for deltas in grid:
        fit = curve(deltas).estimate
        means = np.ravel([curve(deltas).implied, observed], order="F")
        numbers = fit.params[j], fit.std_errors[j], *fit.interval(0.05)[:, j], fit.p_values[j]
        rows.append([*deltas, term, *numbers, fit.converged, *means])
    table = pd.DataFrame(rows, columns=columns)
    if model.method == "calibrated_ipw":
        table["extreme_weights"] = [curve(deltas).has_extreme_weights for deltas in grid]
    return table
