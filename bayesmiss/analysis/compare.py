"""Fitting several methods to the same rows."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

from bayesmiss.analysis.comparison import Comparison
from bayesmiss.analysis.fit_result import as_fit
from bayesmiss.analysis.scheduling import Attempt, attempted, awaited, elsewhere
from bayesmiss.errors import (
    BayesmissError,
    BayesmissWarning,
    NotIdentifiedError,
    SpecificationError,
    listing,
    suggestion,
)
from bayesmiss.fitting.call import Call
from bayesmiss.fitting.registry import methods_for
from bayesmiss.fitting.screening import screened
from bayesmiss.fitting.task import MethodSpec, Task, method
from bayesmiss.fitting.validation import has_visits, refuse_misplaced_strata
from bayesmiss.problem.estimate import Estimate
from bayesmiss.progress import Notify, progress_display, waiting
from bayesmiss.records.setting import Setting
from bayesmiss.request.keywords import Keywords, explains_keywords
from bayesmiss.request.trial_keywords import FROM_REFERENCE

Methods = str | MethodSpec | Sequence[str | MethodSpec] | None


@explains_keywords
def compare(
    formula: str,
    data: Any,
    *,
    methods: Methods = None,
    family: str = "gaussian",
    term: str | None = None,
    primary: str | None = None,
    **keywords: Unpack[Keywords],
) -> Comparison:
    """Fit a regression under several assumptions about why data are missing.

    Parameters
    ----------
    formula, data, family, term, **keywords
        As for :func:`fit`. Each method takes the keywords that it uses; one that none of them
        uses is an error.
    methods
        Names, or entries made by :func:`method`. By default, the recommended method for each
        assumption that applies; ``"all"`` takes every method that applies but the naive ones.
        For a trial the default is ``mmrm`` and ``ipw``, and with ``reference`` the three
        strategies that impute from it.
    primary
        The label of the main analysis, whose estimate is the first sentence. By default it is
        ``mi``, or in a trial ``mmrm``. A method that the default comparison lacks is added to it.

    Returns
    -------
    Comparison
        A method that does not apply is in ``skipped`` with the reason, and one that fails is in
        ``fits`` with ``converged=False``. Neither stops the others.
    """
    specs = specs_of(methods, keywords)
    labels = [spec.label for spec in specs]
    if primary is not None and primary not in labels:
        if methods is not None:
            raise SpecificationError(
                f"primary= names {primary!r}, which is not among the methods. "
                f"{suggestion(primary, labels)}"
            )
        specs.append(method(primary))
    call = Call.of(formula, data, specs, {**keywords, "family": family, "term": term})
    by_default = methods is None and not has_visits(keywords)
    with waiting("preparing the data", call.keywords.get("progress")):
        call, planned = screened(replace(call, by_default=by_default, primary=primary))
    return compared(call, planned)


def compared(call: Call, planned: Sequence[Task]) -> Comparison:
    tasks = [replace(task, entry=spec) for task, spec in zip(planned, call.specs, strict=True)]
    Setting.of(tasks[0].whole, call).require_known_words()
    if call.by_default:
        _require_a_taker(tasks, call.keywords)
    outcomes: dict[str, Attempt] = {}
    named = [task for task in tasks if not call.by_default or task.label == call.primary]
    wanted = [task for task in tasks if task in named or task.method.recommended]
    sure = [task for task in wanted if task in named or not left_out(task)]
    with progress_display(call.keywords.get("progress")) as notify, elsewhere(sure) as futures:
        attempt = partial(_attempt, notify=notify, futures=futures)
        # This process does its own share before it waits for the others'.
        found = {t.label: attempt(t) for t in sorted(sure, key=lambda t: t.label in futures)}
        for task in wanted:
            if task in named:
                outcomes[task.label] = found[task.label]
                continue
            outcomes |= _by_default(task, found.get(task.label), tasks, attempt)
            if spec := _with_richer_mechanism(task, outcomes[task.label]):
                call = replace(call, specs=(*call.specs, spec))
                tasks.append(replace(call.plan()[-1], entry=spec))
                outcomes[spec.label] = _shown_because(
                    attempt(tasks[-1]), f"the data reject the mechanism of {task.label}"
                )
    by_label = {task.label: task for task in tasks}
    fits = {
        label: as_fit(by_label[label], call, outcome)
        for label, outcome in outcomes.items()
        if isinstance(outcome, Estimate)
    }
    for task in tasks:
        task.forget()
    skipped = {label: str(each) for label, each in outcomes.items() if label not in fits}
    if call.primary in skipped:
        raise SpecificationError(
            f"primary= names {call.primary!r}, which does not apply. {skipped[call.primary]}"
        )
    if not fits:
        reasons = " ".join(dict.fromkeys(skipped.values()))
        raise SpecificationError(f"None of the methods applies. {reasons}")
    said = next(iter(fits.values())).setting.warnings
    if flagged := [label for label, fit in fits.items() if fit.warnings != said]:
        said.append(f"There are warnings about {listing(flagged)}: print the comparison.")
    for sentence in said:
        warnings.warn(sentence, BayesmissWarning, stacklevel=3)
    return Comparison(fits, skipped, tasks)


def specs_of(methods: Methods, keywords: Mapping[str, Any]) -> list[MethodSpec]:
    """``keywords`` are those of the call, which say what the design is."""
    entries = [methods] if isinstance(methods, str | MethodSpec) else methods
    suited = methods_for(visits=has_visits(keywords))
    if entries is None and has_visits(keywords):
        entries = _for_trial(keywords)
    if entries is None:
        chosen = [each for each in suited.values() if each.recommended]
        entries = [name for each in chosen for name in (each.name, each.fallback) if name]
    if not isinstance(entries, Iterable):
        raise SpecificationError(f"methods= takes a list of names, or 'all', not {methods!r}.")
    everything = [name for name, each in suited.items() if each.assumption != "naive"]
    entries = [one for entry in entries for one in (everything if entry == "all" else [entry])]
    specs = [entry if isinstance(entry, MethodSpec) else method(entry) for entry in entries]
    if not specs:
        raise SpecificationError("methods= is empty. Name a method, or leave it out.")
    labels = [spec.label for spec in specs]
    for label in labels:
        if labels.count(label) > 1:
            raise SpecificationError(
                f"Two methods are labelled '{label}'. Tell them apart with "
                "bm.method(name, label=...)."
            )
    return specs


def _for_trial(keywords: Mapping[str, Any]) -> list[str | MethodSpec]:
    """The two methods that check each other, and the strategies that the keywords call for."""
    strategies: Sequence[str] = ()
    if keywords.get("strategy") is not None:
        strategies = [keywords["strategy"]]
    elif keywords.get("reference") is not None:
        strategies = FROM_REFERENCE
    imputed = [method("conditional_mean", str(name), strategy=name) for name in strategies]
    return ["mmrm", "ipw", *imputed]


def _require_a_taker(tasks: Sequence[Task], keywords: Mapping[str, Any]) -> None:
    """Refuse a keyword that only methods left out of the default comparison would use."""
    reasons = {task: left_out(task) for task in tasks if task.method.recommended}
    for keyword, value in keywords.items():
        why = [reason for task, reason in reasons.items() if keyword in task.method.options]
        if value is not None and why and all(why) and not tasks[0].problem.complete.all():
            refuse_misplaced_strata(keyword)
            raise SpecificationError(
                f"{keyword}= would not be used, because the methods that take it are left out. "
                f"{why[0]} Leave the keyword out, or name a method in methods=."
            )


def left_out(task: Task) -> str | None:
    try:
        task.require_applicable()
    except BayesmissError as error:
        return str(error)
    return task.method.unsuited(task.problem, task.options) or task.too_costly


def _attempt(task: Task, notify: Notify, futures: Mapping[str, Any]) -> Attempt:
    if task.label in futures:
        notify(f"{task.label}: waiting for another process")
        return awaited(task, futures[task.label])
    return attempted(task, notify)


def _by_default(
    task: Task, outcome: Attempt | None, tasks: Sequence[Task], attempt: Callable[[Task], Attempt]
) -> dict[str, Attempt]:
    """A recommended method if it suits the problem, and its fallback if it fails or is unstable."""
    if task.problem.complete.all() and task is not tasks[0]:
        reason = "Nothing is missing, so it would repeat the ordinary regression."
        return {task.label: SpecificationError(reason)}
    if outcome is None:
        return {task.label: SpecificationError(left_out(task))}
    outcomes, trouble = {task.label: outcome}, _trouble(outcome)
    spare = next((each for each in tasks if each.method.name == task.method.fallback), None)
    if trouble and spare and not spare.method.unsuited(spare.problem, spare.options):
        outcomes[spare.label] = _shown_because(attempt(spare), f"{task.label} {trouble}")
    return outcomes


def _with_richer_mechanism(task: Task, outcome: Attempt) -> MethodSpec | None:
    """The same method with squares in its mechanism, if the data reject the one that it had."""
    advice = outcome.findings.diagnostics.get("advice", {}) if isinstance(outcome, Estimate) else {}
    if "mechanism" not in advice:
        return None
    return method(task.method.name, f"{task.label}_squares", **advice)


def _shown_because(outcome: Attempt, reason: str) -> Attempt:
    if isinstance(outcome, Estimate):
        outcome.findings.note_first("setup", f"Shown because {reason}.")
    return outcome


def _trouble(outcome: Attempt) -> str | None:
    if not isinstance(outcome, Estimate):
        return "is not identified here" if isinstance(outcome, NotIdentifiedError) else None
    if not outcome.converged:
        return "did not converge"
    unstable = outcome.findings.diagnostics.get("first_step_unstable")
    return "has an unstable first step" if unstable else None
