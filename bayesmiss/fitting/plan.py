"""From the user's keywords to one checked problem and each method's own settings."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

import pandas as pd

from bayesmiss.data.spaces import respelt
from bayesmiss.data.table import as_frame
from bayesmiss.errors import DataError, SpecificationError
from bayesmiss.families.cox import COX
from bayesmiss.families.family import Family
from bayesmiss.fitting.defaults import KEYWORDS_ADDED_SINCE, TODAY, Defaults
from bayesmiss.fitting.method import Method
from bayesmiss.fitting.method_rows import own_problem
from bayesmiss.fitting.registry import lookup
from bayesmiss.fitting.spelling import noting_spaces, without_stray_spaces
from bayesmiss.fitting.task import MethodSpec, Task
from bayesmiss.fitting.validation import given_keywords, is_option, require_used
from bayesmiss.formulas.names import quote_names
from bayesmiss.formulas.survival import is_survival
from bayesmiss.problem.building import make_problem
from bayesmiss.problem.problem import Problem, Roles
from bayesmiss.problem.survey import Survey
from bayesmiss.problem.trial_building import make_trial_problem
from bayesmiss.request.estimands import Estimand
from bayesmiss.request.keywords import KEYWORDS, keywords_of_scope, parsed
from bayesmiss.request.options import COMPATIBLE_OPTIONS, OPTION_FIELDS, Options
from bayesmiss.request.trial_keywords import TRIAL_KEYWORDS

_NOT_WITH_VISITS = (
    *keywords_of_scope("role"),
    *("weights", "cluster", "design_strata", "offset", "incomplete", "not_at_random"),
    *("replicate_weights", "replicate_type", "replicate_rho", "replicate_scale"),
    "frequency_weights",
)


def plan(
    formula: str,
    data: object,
    specs: Sequence[MethodSpec],
    keywords: Mapping[str, Any],
    defaults: Defaults = TODAY,
) -> list[Task]:
    """Check everything that is common to the methods, and give each its rows."""
    entries = [lookup(spec.name) for spec in specs]
    keywords = given_keywords(keywords, entries)
    require_used(keywords, entries)
    frame = as_frame(data)
    frame, spaced = without_stray_spaces(formula, frame, specs, keywords)
    if spaced:
        formula = respelt(formula, frame)
        keywords = {name: respelt(value, frame) for name, value in keywords.items()}
        specs = [
            replace(spec, keywords={k: respelt(v, frame) for k, v in spec.keywords.items()})
            for spec in specs
        ]
    family = parsed("family", with_implied_family(formula, keywords))
    # A Cox model is no older than its keywords, so there they are always ours.
    ours = keywords if family == COX else our_keywords(keywords, entries)
    _require_hazard_keywords(family, [ours, *(our_keywords(s.keywords, entries) for s in specs)])
    is_trial = "subject" in ours or "visit" in ours
    roles, options = [], []
    for spec, entry in zip(specs, entries, strict=True):
        given = given_keywords({**keywords, **spec.keywords}, [entry])
        roles.append(
            Roles(**{k: parsed(k, given) for k in keywords_of_scope("role") if k in given})
        )
        options.append(_options(spec, entries, given, frame, defaults))
        if options[-1].engine == "chained":
            _require_chainable(spec, keywords, [other for other in entries if other is not entry])
        if "dispersion" in given and not family.distribution.is_normal:
            raise SpecificationError(
                f"dispersion= is a Gaussian outcome's variance, and the family is '{family}'. "
                "Leave it out."
            )
    _require_resampling(specs, keywords, options)

    survey = Survey(**{each.name: parsed(each.name, keywords) for each in fields(Survey)})
    own_keywords = [ours, *(our_keywords(spec.keywords, entries) for spec in specs)]
    _require_design_suits(own_keywords, is_trial=is_trial)
    if is_trial:
        problem = make_trial_problem(
            formula,
            frame,
            subject=parsed("subject", keywords),
            visit=parsed("visit", keywords),
            arm=parsed("arm", ours),
            family=family,
            event=parsed("event", keywords),
            estimand=parsed("estimand", keywords) or Estimand(),
            survey=survey,
            options=options,
            as_is=parsed("as_is", ours),
        )
        return _tasks(noting_spaces(problem, spaced), specs, keywords, roles, options)

    problem = make_problem(
        formula,
        frame,
        family=family,
        incomplete=parsed("incomplete", keywords),
        not_at_random=parsed("not_at_random", keywords),
        event=parsed("event", keywords),
        ties=parsed("ties", ours),
        estimand=parsed("estimand", keywords) or Estimand(),
        survey=survey,
        roles=roles,
        options=options,
        keep_auxiliary_gaps=parsed("auxiliary_gaps", defaults.keywords | keywords) == "keep",
        as_is=parsed("as_is", ours),
        imputes=not all(entry.needs_complete_rows for entry in entries),
    )
    return _tasks(noting_spaces(problem, spaced), specs, keywords, roles, options)


def _tasks(
    problem: Problem,
    specs: Sequence[MethodSpec],
    keywords: Mapping[str, Any],
    roles: Sequence[Roles],
    options: Sequence[Options],
) -> list[Task]:
    accepts_loss = "incomplete" in keywords
    tasks = [
        _task(spec, problem if own == roles[0] else replace(problem, roles=own), each, accepts_loss)
        for spec, own, each in zip(specs, roles, options, strict=True)
    ]
    if problem.trial is not None or not problem.complete.all():
        require_used(keywords, [task.method for task in tasks], problem)
        for spec, task in zip(specs, tasks, strict=True):
            require_used(given_keywords(spec.keywords, [task.method]), [task.method], problem)
    return [replace(tasks[0], whole=tasks[0].problem)] if len(tasks) == 1 else tasks


def _task(spec: MethodSpec, whole: Problem, options: Options, accepts_loss: bool) -> Task:
    entry = lookup(spec.name)
    try:
        problem = own_problem(whole, entry, options, accepts_loss=accepts_loss)
    except DataError as error:
        return Task(entry.variant(whole), spec.label, whole, options, whole, refusal=str(error))
    return Task(entry.variant(problem), spec.label, problem, options, whole)


def with_implied_family(formula: str, keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Surv() needs no family=."""
    default = KEYWORDS["family"].default
    if is_survival(formula) and keywords.get("family", default) == default:
        return {**keywords, "family": COX.name}
    return dict(keywords)


def our_keywords(keywords: Mapping[str, Any], entries: Sequence[Method]) -> dict[str, Any]:
    """Without those that a registered method had before we did, and keeps to itself."""
    theirs = {name for entry in entries if entry.function for name in entry.options}
    if all(entry.takes_any for entry in entries):
        theirs = set(keywords)
    theirs &= set(KEYWORDS_ADDED_SINCE)
    return {name: value for name, value in keywords.items() if name not in theirs}


def _require_hazard_keywords(family: Family, given: Sequence[Mapping[str, Any]]) -> None:
    for name in ("ties", "baseline_pieces"):
        if family != COX and any(each.get(name) is not None for each in given):
            raise SpecificationError(
                f"{name}= is for a Cox model, and the family is '{family}'. Leave it out."
            )


def _require_design_suits(given: Sequence[Mapping[str, Any]], *, is_trial: bool) -> None:
    names = {name: value for each in given for name, value in each.items() if value is not None}
    if is_trial:
        if refused := [name for name in _NOT_WITH_VISITS if name in names]:
            raise SpecificationError(
                f"{refused[0]}= cannot be used with subject= and visit=, where the subjects are "
                "the units and only the outcome is missing. Leave it out; a baseline column can "
                "go in the formula."
            )
    elif needing := [f"{name}=" for name in TRIAL_KEYWORDS if name in names]:
        raise SpecificationError(
            f"{needing[0]} needs subject= and visit=. Add them, or leave it out."
        )
    elif any(each.get("cov_type") == "anchored" for each in given):
        raise SpecificationError("cov_type='anchored' needs subject= and visit=. Use another.")


def _options(
    spec: MethodSpec,
    entries: Sequence[Method],
    given: Mapping[str, Any],
    frame: pd.DataFrame,
    defaults: Defaults,
) -> Options:
    """One method's, from the keywords ``given`` to it. ``entries`` are all those of the call."""
    entry = lookup(spec.name)
    # A registered method that had such a keyword before we did keeps it to itself.
    theirs = set(KEYWORDS_ADDED_SINCE)
    if entry.function is None:
        theirs &= {name for other in entries if other.function for name in other.options}
        theirs -= set(spec.keywords)
    own = defaults.keywords | {name: value for name, value in given.items() if name not in theirs}
    arm = parsed("arm", own)
    if arm and None not in arm.values() and own.get("strategy") not in (None, "mar"):
        own.setdefault("reference", arm)
    options = Options.parse(
        {
            name: quote_names(own[name], frame.columns) if KEYWORDS[name].is_formula else own[name]
            for name in OPTION_FIELDS
            if name in own and (name in entry.all_options or not is_option(name))
        }
    )
    if entry.function is not None:
        options = replace(options, as_given=(frame, given))
    beside_selection = any({"priors", "mechanism"} <= set(other.options) for other in entries)
    if beside_selection and "priors" not in spec.keywords and "mechanism" not in entry.options:
        # A shared prior on the mechanism is meant for the selection model beside this one.
        priors = {part: terms for part, terms in options.priors.items() if part != "mechanism"}
        options = replace(options, priors=priors)
    return options


def _require_resampling(
    specs: Sequence[MethodSpec], shared: Mapping[str, Any], options: Sequence[Options]
) -> None:
    resampled = [each.cov_type == "bootstrap" for each in options]
    idle = [s.keywords.get("bootstrap") and not r for s, r in zip(specs, resampled, strict=True)]
    if any(idle) or ("bootstrap" in shared and not any(resampled)):
        raise SpecificationError(
            "bootstrap= is the number of resamples for cov_type='bootstrap'. Add that, or leave "
            "it out."
        )


def _require_chainable(
    spec: MethodSpec, shared: Mapping[str, Any], others: Sequence[Method]
) -> None:
    for name in COMPATIBLE_OPTIONS:
        for_others = name not in spec.keywords and any(other.takes(name) for other in others)
        if {**shared, **spec.keywords}.get(name) is not None and (
            name == "reference" or not for_others
        ):
            raise SpecificationError(
                f"{name}= is for the compatible engine. Leave out that, or engine='chained'."
            )
