"""How far from missing at random must the truth be before a conclusion changes?"""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from bayesmiss.comparison.curve import Curve, Deltas, Point, default_grid
from bayesmiss.comparison.plausibility import check_points
from bayesmiss.comparison.sensitivity_result import Question, Sensitivity
from bayesmiss.comparison.subgroups import Subgroup, subgroups
from bayesmiss.errors import (
    BayesmissWarning,
    ConvergenceError,
    DataError,
    SpecificationError,
    quoted,
    suggestion,
)
from bayesmiss.estimators.imputation.estimators import Imputation
from bayesmiss.methods.request import Call, Task, method, plain_keywords
from bayesmiss.methods.result import Fit
from bayesmiss.methods.running import guarded, one_thread
from bayesmiss.methods.setting import Setting
from bayesmiss.model.estimate import Estimate, Findings
from bayesmiss.model.joint import JointModel
from bayesmiss.model.options import Options, number_between
from bayesmiss.numerics.linalg import Array
from bayesmiss.progress import progress_display

OWN_KEYWORDS = ("delta", "kind", "where", "null", "delta_prior")
_QUANTILES = (np.arange(40) + 0.5) / 40
_MOST_POINTS = 2500


def sensitivity(
    formula: str,
    data: Any,
    *,
    term: str,
    delta: Any = None,
    kind: str = "selection",
    where: Any = None,
    null: float = 0.0,
    delta_prior: Any = None,
    family: str = "gaussian",
    **keywords: Any,
) -> Sensitivity:
    """Refit one coefficient at each of several departures from missing at random.

    Parameters
    ----------
    formula, data, family, **keywords
        As for :func:`fit`, with the options of ``selection_mle`` or of ``mi``.
    term
        The coefficient to follow.
    delta
        The values to try; 0 is missing at random. By default, a range that suits the data. With
        two groups, one list for both or a list for each.
    kind
        ``"selection"``: delta is the change in the log odds of being observed for one unit of the
        missing variable. ``"shift"``: delta is added to its imputed values (to their log odds if
        it is binary, and their logarithm if it is a count or lognormal).
    where
        The rows to which delta applies, such as ``"arm == 'treated'"``; the others are missing at
        random. A list of two groups gives each a delta of its own.
    null
        The value against which tipping points are found.
    delta_prior
        A normal prior's ``(mean, sd)``, or a frozen scipy distribution. The result's ``posterior``
        then averages over delta with these weights, which the data do not update.
    """
    call = Call.of(formula, data, (), {**keywords, "family": family})
    asked = {"delta": delta, "kind": kind, "where": where, "null": null, "delta_prior": delta_prior}
    return analyse(call, {}, term, {}, **asked)


def analyse(
    call: Call,
    own: Mapping[str, Any],
    term: str,
    beside: Mapping[str, Fit],
    *,
    delta: Any = None,
    kind: str = "selection",
    where: Any = None,
    null: float = 0.0,
    delta_prior: Any = None,
) -> Sensitivity:
    """The curve on the rows of ``call``, with keywords of its ``own`` and other fits ``beside``."""
    if kind not in ("selection", "shift"):
        raise SpecificationError(
            f"kind= cannot be {kind!r}. {suggestion(kind, ['selection', 'shift'])}"
        )
    namesakes = [spec for spec in call.specs if spec.name == "mi" and kind == "shift"]
    inherited = namesakes[0] if len(namesakes) == 1 else None
    if inherited is not None:
        own = {key: v for key, v in inherited.keywords.items() if key != "cov_type"} | dict(own)
    asked = {
        "kind": kind,
        "delta": delta,
        "where": where,
        "null": null or None,
        "delta_prior": delta_prior,
        **own,
    }
    null, prior = number_between("null", null, -np.inf), _prior_quantiles(delta_prior)
    task, bounds = _task(call, dict(own), kind, prior is not None)
    problem, terms = task.problem, task.problem.outcome.design.names
    if term not in terms:
        raise SpecificationError(
            f"There is no term {term!r} in the formula. {suggestion(term, terms)}"
        )
    if problem.seen.all():
        raise DataError("Nothing is missing in the rows in use, so there is nothing to vary.")
    task.method.require_applicable(problem)
    groups = subgroups(where, call.frame, problem)
    if prior is not None and len(groups) > 1:
        raise SpecificationError("delta_prior= takes one delta. Give where= one group, or none.")

    with progress_display(call.keywords.get("progress")) as notify, one_thread():
        task = replace(task, options=replace(task.options, notify=notify))
        model = _model(task, kind, groups)
        joint, findings = model.joint, model.findings
        seen = joint.observed_values()
        limits = bounds.get(None) or bounds.get(joint.missing.column)
        limits = limits or (0 if seen.min() >= 0 else -np.inf, np.inf)
        curve = Curve(task, joint, model.shifted if kind == "shift" else model.at, groups, limits)
        reach = _reach(joint, kind)
        axes = _axes(delta, reach, len(groups))
        points = {}
        grid = list(product(*axes))
        for k, deltas in enumerate(sorted(grid, key=lambda d: (d[:-1], d[-1] > 0, abs(d[-1])))):
            notify("refitting at each delta", k / len(grid))
            points[deltas] = curve(deltas)
        points = {deltas: points[deltas] for deltas in grid}
        notify("solving for tipping points")
        tipping = _tipping_points(curve, axes, terms.index(term), null)
        # A binary variable's imputations change in steps, which a short difference would miss.
        step = reach * (0.1 if kind == "shift" and joint.missing.law != "gaussian" else 0.005)
        ends = step * np.eye(len(groups))
        slopes = [
            (curve(tuple(end)).estimate.params - curve(tuple(-end)).estimate.params) / (2 * step)
            for end in ends
        ]
        origin, setting, posterior = curve((0.0,) * len(groups)), Setting.of(problem, call), None
        if prior is not None:
            mixed = _mixture(model, curve, prior, groups[0], task)
            posterior = Fit("averaged over delta", "selection", setting, mixed)
    observed = [joint.observed_mean(group.mask) for group in groups]
    check_points(points, origin, joint, limits, findings)
    if apart := [spec.label for spec in call.specs if spec.keywords and spec is not inherited]:
        findings.notes.append(
            f"The curve does not use the keywords that were given to {quoted(apart)} alone."
        )
    question = Question(
        term=term,
        kind=kind,
        null=null,
        variable=joint.missing.label,
        meaning=_meaning(joint, kind, task.options),
        quantity=joint.implied_quantity,
        keywords=plain_keywords({key: value for key, value in asked.items() if value is not None}),
        weak=tuple(label for label, fit in beside.items() if fit.weakly_identified),
        groups=tuple(group.label for group in groups),
        prior=None if prior is None else (float(prior.mean()), float(prior.std())),
    )
    result = Sensitivity(
        question,
        setting,
        table=_table(points, terms.index(term), term, observed),
        origin=_table({(0.0,) * len(groups): origin}, terms.index(term), term, observed),
        tipping=_table({d: curve(d) for d in tipping}, terms.index(term), term, observed),
        slopes=[float(slope[terms.index(term)]) for slope in slopes],
        findings=findings,
        beside={fit.method: float(fit.params[term]) for fit in beside.values() if fit.converged},
        posterior=posterior,
    )
    for sentence in result.warnings:
        warnings.warn(sentence, BayesmissWarning, stacklevel=3)
    return result


def _task(
    call: Call, own: dict[str, Any], kind: str, sampled: bool
) -> tuple[Task, Mapping[Any, Any]]:
    name = "mi" if kind == "shift" else "selection_bayes" if sampled else "selection_mle"
    keywords = dict(call.keywords)
    bounds = own.get("bounds", keywords.get("bounds"))
    if kind == "selection":
        # There they only say which implied values are impossible.
        own.pop("bounds", None)
        keywords = keywords if call.specs else keywords | {"bounds": None}
    if call.specs and kind == "selection":
        own = {"mechanism": None, **own}
    if call.specs and keywords.get("cov_type") == "bootstrap":
        own = {"cov_type": "model", **own}
    if (
        call.specs
        and sampled
        and kind == "selection"
        and "mechanism" in (keywords.get("priors") or ())
    ):
        own = {"priors": {k: v for k, v in keywords["priors"].items() if k != "mechanism"}, **own}
    task = replace(call, specs=(method(name, **own), *call.specs), keywords=keywords).plan()[0]
    if task.options.cov_type == "bootstrap":
        raise SpecificationError("A curve cannot be bootstrapped. Use cov_type='robust'.")
    return task, Options.parse({} if bounds is None else {"bounds": bounds}).bounds


def _model(task: Task, kind: str, groups: Sequence[Subgroup]) -> Any:
    problem, name = task.problem, task.problem.not_at_random
    values = problem.table[name].values
    if problem.is_category(name) and len(np.unique(values[~np.isnan(values)])) > 2:
        raise SpecificationError(
            f"'{name}' has more than two levels, so one delta has no meaning for it. Make it "
            "binary, or name another column in not_at_random=."
        )
    try:
        if kind == "shift":
            model = Imputation(problem, task.options)
            model.prepare_to_shift()
            return model
        from bayesmiss.bayes.tilted import TiltedModel

        tilted = TiltedModel(problem, task.options, [g.mask for g in groups if g.label])
    except (ConvergenceError, np.linalg.LinAlgError) as error:
        raise DataError(
            f"There is no curve, because the fit at random fails: {error} Simplify the models."
        ) from None
    modelled = {problem.outcome.column, *problem.covariates, *problem.roles.auxiliary}
    if outside := [name for group in groups for name in group.columns if name not in modelled]:
        tilted.findings.notes.append(
            f"where= uses {quoted(dict.fromkeys(outside))}, which is taken to say nothing about "
            f"'{name}' beyond the formula. If it does, name it in auxiliary=."
        )
    return tilted


def _reach(joint: JointModel, kind: str) -> float:
    """Half the default range."""
    missing, seen = joint.missing, joint.observed_values()
    if missing.law == "binomial":
        return 3.0 if kind == "shift" else 3 / float(np.ptp(missing.levels))
    if kind == "selection":
        return 2 / float(seen.std())
    logs = np.log(seen) if missing.family == "lognormal" else seen
    return 1.0 if missing.law == "poisson" else 1.5 * float(logs.std())


def _meaning(joint: JointModel, kind: str, options: Options) -> str:
    missing, name = joint.missing, f"'{joint.missing.label}'"
    upper = f"{name} = {joint.upper_level}" if len(missing.levels) else ""
    if kind == "selection":
        scale = "probit" if options.mechanism_link == "probit" else "log odds"
        unit = upper if upper and np.ptp(missing.levels) == 1 else f"one unit more of {name}"
        return f"the change in the {scale} of being observed for {unit}"
    scale = {"lognormal": "the logarithm of ", "poisson": "the log mean of "}.get(
        missing.family, ""
    )
    return f"added to {f'the log odds of {upper}' if upper else scale + name} where it is missing"


def _axes(delta: Any, reach: float, count: int) -> list[list[float]]:
    if delta is None:
        return [default_grid(reach, 21 if count == 1 else 11).tolist()] * count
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


def _prior_quantiles(prior: Any) -> Array | None:
    if prior is None:
        return None
    try:
        if hasattr(prior, "ppf"):
            found = np.asarray(prior.ppf(_QUANTILES), dtype=float)
        else:
            mean, sd = prior
            found = mean + sd * ndtri(_QUANTILES) if sd >= 0 else np.nan * _QUANTILES
        if np.isfinite(found).all():
            return found
    except (TypeError, ValueError):
        pass
    raise SpecificationError(
        "delta_prior= takes a normal prior's (mean, sd) or a frozen scipy distribution, not "
        f"{prior!r}."
    )


def _mixture(model: Any, curve: Curve, deltas: Array, group: Subgroup, task: Task) -> Estimate:
    def of_imputations() -> Estimate:
        fits = [curve((float(delta),)).estimate for delta in deltas]
        if not all(fit.converged for fit in fits):
            raise ConvergenceError("The fit fails at some of the prior's deltas. Narrow it.")
        rng, shares = np.random.default_rng(task.options.seed), (np.arange(500) + 0.5) / 500
        draws = np.vstack(
            [
                rng.permutation(fit.params + fit.std_errors * stdtrit(fit.df, shares[:, None]))
                for fit in fits
            ]
        )
        cov = np.mean([fit.cov for fit in fits], axis=0) + np.cov(
            np.transpose([f.params for f in fits]), ddof=0
        )
        notes = ["The posterior at each delta is approximated by the t law of Rubin's rules."]
        return Estimate(draws.mean(axis=0), cov, draws=draws, findings=Findings(notes=notes))

    run = (
        of_imputations
        if isinstance(model, Imputation)
        else lambda: model.mixture(deltas, group.mask)
    )
    return guarded(run, task.problem.outcome.width)


def _table(
    points: Mapping[Deltas, Point], j: int, term: str, observed: list[float]
) -> pd.DataFrame:
    tails = ["", "_2"][: len(observed)]
    columns = [f"delta{tail}" for tail in tails]
    columns += ["term", "estimate", "std_error", "conf_low", "conf_high", "p_value", "converged"]
    columns += [f"{what}_mean{tail}" for tail in tails for what in ("implied", "observed")]
    rows = []
    for deltas, point in points.items():
        fit, means = point.estimate, np.ravel([point.implied, observed], order="F")
        numbers = fit.params[j], fit.std_errors[j], *fit.interval(0.05)[:, j], fit.p_values[j]
        rows.append([*deltas, term, *numbers, fit.converged, *means])
    return pd.DataFrame(rows, columns=columns)
