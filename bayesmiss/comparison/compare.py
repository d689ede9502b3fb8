"""Fitting several methods to the same rows."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from bayesmiss.comparison.lanes import elsewhere
from bayesmiss.comparison.result import Comparison
from bayesmiss.errors import (
    BayesmissError,
    BayesmissWarning,
    NotIdentifiedError,
    SpecificationError,
    listing,
)
from bayesmiss.methods.fit import as_fit, run
from bayesmiss.methods.registry import METHODS
from bayesmiss.methods.request import Call, MethodSpec, Task, method
from bayesmiss.methods.result import Fit
from bayesmiss.progress import Notify, progress_display

Methods = str | MethodSpec | Sequence[str | MethodSpec] | None


def compare(
    formula: str, data: Any, *, methods: Methods = None, family: str = "gaussian", **keywords: Any
) -> Comparison:
    """Fit a regression under several assumptions about why data are missing.

    Parameters
    ----------
    formula, data, family, **keywords
        As for :func:`fit`. Each method takes the keywords that it uses; one that none of them
        uses is an error.
    methods
        Names, or entries made by :func:`method`. By default, the recommended method for each
        assumption that applies; ``"all"`` takes every method that applies but the naive ones.

    Returns
    -------
    Comparison
        A method that does not apply is in ``skipped`` with the reason, and one that fails is in
        ``fits`` with ``converged=False``. Neither stops the others.
    """
    call = Call.of(formula, data, specs_of(methods), {**keywords, "family": family})
    call = replace(call, by_default=methods is None)
    tasks = call.plan()
    if methods is None:
        _require_a_taker(tasks, keywords)
    outcomes: dict[str, Fit | BayesmissError] = {}
    wanted = [task for task in tasks if methods is not None or task.method.recommended]
    sure = [task for task in wanted if methods is not None or not left_out(task)]
    with progress_display(keywords.get("progress")) as notify, elsewhere(sure) as futures:
        attempt = partial(_attempt, call=call, notify=notify, futures=futures)
        # This process does its own share before it waits for the others'.
        found = {t.label: attempt(t) for t in sorted(sure, key=lambda t: t.label in futures)}
        for task in wanted:
            own = found.get(task.label)
            outcomes |= (
                {task.label: own}
                if own and methods is not None
                else _by_default(task, own, tasks, attempt)
            )
    for task in tasks:
        task.problem.forget()
    fits = {label: each for label, each in outcomes.items() if isinstance(each, Fit)}
    skipped = {label: str(each) for label, each in outcomes.items() if label not in fits}
    if not fits:
        reasons = " ".join(dict.fromkeys(skipped.values()))
        raise SpecificationError(f"None of the methods applies. {reasons}")
    said = next(iter(fits.values()))._setting.warnings
    if flagged := [label for label, fit in fits.items() if fit.warnings != said]:
        said.append(f"There are warnings about {listing(flagged)}: print the comparison.")
    for sentence in said:
        warnings.warn(sentence, BayesmissWarning, stacklevel=2)
    return Comparison(fits, skipped, tasks)


def specs_of(methods: Methods) -> list[MethodSpec]:
    entries = [methods] if isinstance(methods, str | MethodSpec) else methods
    if entries is None:
        chosen = [each for each in METHODS.values() if each.recommended]
        entries = [name for each in chosen for name in (each.name, each.fallback) if name]
    if not isinstance(entries, Iterable):
        raise SpecificationError(f"methods= takes a list of names, or 'all', not {methods!r}.")
    everything = [name for name, each in METHODS.items() if each.assumption != "naive"]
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


def _require_a_taker(tasks: Sequence[Task], keywords: Mapping[str, Any]) -> None:
    """Refuse a keyword that only methods left out of the default comparison would use."""
    reasons = {task: left_out(task) for task in tasks if task.method.recommended}
    for keyword, value in keywords.items():
        why = [reason for task, reason in reasons.items() if keyword in task.method.options]
        if value is not None and why and all(why) and not tasks[0].problem.seen.all():
            raise SpecificationError(
                f"{keyword}= would not be used, because the methods that take it are left out. "
                f"{why[0]} Leave the keyword out, or name a method in methods=."
            )


def left_out(task: Task) -> str | None:
    try:
        task.method.require_applicable(task.problem)
    except SpecificationError as error:
        return str(error)
    return task.method.unsuited(task.problem, task.options)


def _attempt(
    task: Task, call: Call, notify: Notify, futures: Mapping[str, Any]
) -> Fit | BayesmissError:
    if task.label in futures:
        notify(f"{task.label}: waiting for another process")
        found = futures[task.label].result()[task.label]
        return found if isinstance(found, BayesmissError) else as_fit(task, call, found)
    try:
        return run(task, call, notify)
    except BayesmissError as error:
        return error


def _by_default(
    task: Task,
    outcome: Fit | BayesmissError | None,
    tasks: Sequence[Task],
    attempt: Callable[[Task], Fit | BayesmissError],
) -> dict[str, Fit | BayesmissError]:
    """A recommended method if it suits the problem, and its fallback if it is in trouble."""
    if task.problem.seen.all() and task is not tasks[0]:
        return {
            task.label: SpecificationError(
                "Nothing is missing, so it would repeat the ordinary GLM."
            )
        }
    if outcome is None:
        return {task.label: SpecificationError(left_out(task))}
    outcomes, trouble = {task.label: outcome}, _trouble(outcome)
    spare = next((each for each in tasks if each.method.name == task.method.fallback), None)
    if trouble and spare and not spare.method.unsuited(spare.problem, spare.options):
        outcomes[spare.label] = added = attempt(spare)
        if isinstance(added, Fit):
            added.notes.insert(0, f"Shown because {task.label} {trouble}.")
    return outcomes


def _trouble(outcome: Fit | BayesmissError) -> str | None:
    if not isinstance(outcome, Fit):
        return "is not identified here" if isinstance(outcome, NotIdentifiedError) else None
    if not outcome.converged:
        return "did not converge"
    return "has an unstable first step" if outcome.diagnostics.get("first_step_unstable") else None
