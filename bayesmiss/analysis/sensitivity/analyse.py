"""How far from missing at random must the truth be before a conclusion changes?"""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any, Unpack

import numpy as np
import pandas as pd

from bayesmiss.analysis.derived import asking_for
from bayesmiss.analysis.fit_result import Fit
from bayesmiss.analysis.sensitivity.arms import arm_question
from bayesmiss.analysis.sensitivity.curve import Curve, Deltas, default_grid
from bayesmiss.analysis.sensitivity.curve_models import METHODS_BY_KIND, CurveRequest
from bayesmiss.analysis.sensitivity.mixture import averaged_over, prior_quantiles
from bayesmiss.analysis.sensitivity.model import CurveModel, Varied
from bayesmiss.analysis.sensitivity.plausibility import check_points
from bayesmiss.analysis.sensitivity.result import Sensitivity
from bayesmiss.errors import (
    BayesmissWarning,
    SpecificationError,
    quoted,
    suggestion,
)
from bayesmiss.fitting.call import Call, plain_keywords
from bayesmiss.fitting.defaults import TODAY
from bayesmiss.fitting.method_rows import warn_of_rows_left_out
from bayesmiss.fitting.running import one_thread
from bayesmiss.fitting.screening import screened_alone
from bayesmiss.fitting.validation import has_visits
from bayesmiss.problem.quantities import LEVELS
from bayesmiss.problem.variable import MissingVariable
from bayesmiss.progress import progress_display
from bayesmiss.records.remarks import NOTHING_MISSING
from bayesmiss.records.sensitivity import Question
from bayesmiss.records.setting import Setting
from bayesmiss.request.keywords import Keywords, explains_keywords
from bayesmiss.request.options import COMPATIBLE_OPTIONS, Options
from bayesmiss.request.parsers import number_between

OWN_KEYWORDS = (
    "delta",
    "kind",
    "method",
    "where",
    "null",
    "delta_prior",
    "follow_up",
    "cumulative",
)
_MOST_POINTS = 2500


@explains_keywords
def sensitivity(
    formula: str,
    data: Any,
    *,
    term: str | None = None,
    delta: Any = None,
    kind: str | None = None,
    method: str | None = None,
    where: Any = None,
    null: float | None = None,
    delta_prior: Any = None,
    follow_up: float | str | None = None,
    cumulative: bool = False,
    family: str = "gaussian",
    **keywords: Unpack[Keywords],
) -> Sensitivity:
    """Refit one term at each of several departures from missing at random.

    Parameters
    ----------
    formula, data, family, **keywords
        As for :func:`fit`, with the options of the curve's method.
    term
        The coefficient to follow, or a term of the ``estimand``. It may be left out if there is
        only one; or in a trial, for the difference between the arms at the last visit.
    delta
        The values to try; 0 is missing at random. By default, a range that suits the data. With
        two groups, one list for both or a list for each.
    kind
        ``"selection"``: delta is the change in the log odds of being observed for one unit of the
        missing variable, or one step of an ordered category. ``"shift"``: delta is added to its
        imputed values (to their log odds if it is binary, and their logarithm if it is a count or
        lognormal). ``"censoring"``, for a Cox model: delta is the log hazard ratio of those who
        were censored, from then on, to those like them who stayed. The default is ``"selection"``,
        or for a trial ``"shift"``.
    method
        Whose selection curve it is. By default ``"calibrated_ipw"``, which needs no law for the
        missing variable; ``"mi"`` with several incomplete columns; or ``"selection_mle"`` if one
        of its keywords is given, or if those fail. A shift is that of ``"mi"``, or for a trial
        of ``"conditional_mean"``.
    where
        The rows to which delta applies, such as ``"arm == 'treated'"``; the others are missing at
        random. A list of two groups gives each a delta of its own. For a difference between a
        trial's arms that is the default, unless ``delta`` is given.
    null
        The value against which tipping points are found. By default 0; but a mean or a prevalence
        has none.
    delta_prior
        A normal prior's ``(mean, sd)``, or a frozen scipy distribution. The result's ``posterior``
        then averages the curve with these weights, which the data do not update.
    follow_up
        For ``"censoring"``: the time to which rows would have been followed, or a column of such
        times. By default, that of the last event.
    cumulative
        For a trial's shift: add delta at the first visit after leaving, twice delta at the next,
        and so on.
    """
    call = screened_alone(Call.of(formula, data, (), {**keywords, "family": family}))
    asked = {"delta": delta, "kind": kind, "where": where, "null": null, "delta_prior": delta_prior}
    return analyse(
        call, {}, term, {}, method=method, follow_up=follow_up, cumulative=cumulative, **asked
    )


def analyse(
    call: Call,
    own: Mapping[str, Any],
    term: str | None,
    beside: Mapping[str, Fit],
    *,
    delta: Any = None,
    kind: str | None = None,
    method: str | None = None,
    where: Any = None,
    null: float | None = None,
    delta_prior: Any = None,
    follow_up: float | str | None = None,
    cumulative: bool = False,
) -> Sensitivity:
    """The curve on the rows of ``call``, with keywords of its ``own`` and other fits ``beside``."""
    if kind is None:
        kind = "shift" if has_visits(call.keywords) else "selection"
    if kind not in METHODS_BY_KIND:
        raise SpecificationError(f"kind= cannot be {kind!r}. {suggestion(kind, METHODS_BY_KIND)}")
    by_mi = method == "mi" or (kind != "selection" and not has_visits(call.keywords))
    namesakes = [spec for spec in call.specs if spec.name == "mi" and by_mi]
    inherited = namesakes[0] if len(namesakes) == 1 else None
    if inherited is not None:
        skipped = (
            ("cov_type",) if kind != "selection" else ("cov_type", "engine", *COMPATIBLE_OPTIONS)
        )
        own = {key: v for key, v in inherited.keywords.items() if key not in skipped} | dict(own)
    term = term or call.ours.get("term")
    if has_visits(call.keywords):
        trial = CurveRequest(call, own, kind, where, has_prior=False).trial_task(method).problem
        if arms := arm_question(trial, term):
            call = asking_for(call, arms.estimand)
            term = arms.term
            beside = {k: fit.between_arms() for k, fit in beside.items() if fit.arm_differences}
            if where is None and delta is None:
                # The same delta in both arms would all but cancel in their difference.
                where = arms.groups[: 1 if delta_prior is not None else 2] or None
    asked = {"kind": kind, "method": method, "delta": delta, "where": where, "null": null}
    asked |= {
        "delta_prior": delta_prior,
        "follow_up": follow_up,
        "cumulative": cumulative or None,
        **own,
    }
    null = None if null is None else number_between("null", null, -np.inf)
    prior = prior_quantiles(delta_prior)
    request = CurveRequest(call, own, kind, where, prior is not None, follow_up, bool(cumulative))

    with progress_display(call.keywords.get("progress")) as notify, one_thread():
        model = request.model(method, notify)
        problem, groups, variable = model.task.problem, model.groups, model.variable
        if prior is not None and len(groups) > 1:
            raise SpecificationError(
                "delta_prior= takes one delta. Give where= one group, or none."
            )
        terms = problem.names
        setting = Setting.of(model.task.whole, call)
        setting.require_known_words(term=False)
        term = _followed(term, terms)
        if null is None and problem.targets.quantities.scale_of(term) not in LEVELS:
            null = 0.0
        j, limits = terms.index(term), _limits({**call.keywords, **own}.get("bounds"), variable)
        axes = _axes(delta, model)
        curve, grid = Curve(model, limits), list(product(*axes))
        # A likelihood's maximum is followed outwards from 0.
        for k, deltas in enumerate(sorted(grid, key=lambda d: (d[:-1], d[-1] > 0, abs(d[-1])))):
            notify("refitting at each delta", k / len(grid))
            curve(deltas)
        notify("solving for tipping points")
        tipping = [] if null is None else _tipping_points(curve, axes, j, null)
        slopes = _slopes(curve, model, j)
        posterior = None
        if kind == "censoring":
            kept = [said for said in setting.cautions if not said.startswith(NOTHING_MISSING)]
            setting = replace(setting, cautions=tuple(kept))
        if prior is not None:
            mixed = averaged_over(model, curve, prior)
            posterior = Fit("averaged over delta", "selection", setting, mixed)
    zero, findings = (0.0,) * len(groups), curve.findings
    check_points(
        {deltas: curve(deltas) for deltas in grid}, curve(zero), variable, limits, findings
    )
    warn_of_rows_left_out(model.task, findings)
    findings.items[:0] = [note for note in problem.corrections if note not in findings.items]
    apart = [s.label for s in call.specs if set(s.keywords) - {"strategy"} and s is not inherited]
    if apart:
        findings.note(
            "setup",
            f"The curve does not use the keywords that were given to {quoted(apart)} alone.",
        )
    if kind == "selection" and call.defaults != TODAY:
        asked["method"] = model.method
    question = Question(
        term=term,
        kind=kind,
        method=model.method,
        null=null,
        variable=variable.name,
        meaning=model.meaning,
        quantity=variable.quantity,
        keywords=plain_keywords({key: value for key, value in asked.items() if value is not None}),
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


def _followed(term: str | None, terms: Sequence[str]) -> str:
    if term is None and len(terms) > 1:
        raise SpecificationError(f"Say in term= which to follow: {quoted(terms)}.")
    if term is not None and term not in terms:
        raise SpecificationError(f"There is no term {term!r}. {suggestion(term, terms)}")
    return terms[0] if term is None else term


def _limits(given: Any, variable: Varied) -> tuple[float, float]:
    """Beyond these a value is impossible: the user's bounds, or 0 for a column with none below."""
    if not isinstance(variable, MissingVariable):
        return -np.inf, np.inf
    bounds = Options.parse({} if given is None else {"bounds": given}).bounds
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
        fit, means = curve(deltas).estimate, np.ravel([curve(deltas).implied, observed], order="F")
        numbers = fit.params[j], fit.std_errors[j], *fit.interval(0.05)[:, j], fit.p_values[j]
        rows.append([*deltas, term, *numbers, fit.converged, *means])
    table = pd.DataFrame(rows, columns=columns)
    if model.method == "calibrated_ipw":
        table["extreme_weights"] = [curve(deltas).has_extreme_weights for deltas in grid]
    return table
