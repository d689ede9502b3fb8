"""From the user's keywords to one checked problem and each method's own settings."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

import pandas as pd

from bayesmiss.data.table import as_frame
from bayesmiss.errors import SpecificationError
from bayesmiss.fitting.defaults import KEYWORDS_ADDED_SINCE, TODAY, Defaults
from bayesmiss.fitting.method import Method
from bayesmiss.fitting.registry import lookup
from bayesmiss.fitting.takers import given_keywords, is_option, require_used
from bayesmiss.fitting.task import MethodSpec, Task
from bayesmiss.formulas.names import quote_names
from bayesmiss.problem.building import make_problem
from bayesmiss.problem.estimands import Estimand
from bayesmiss.problem.keywords import KEYWORDS, keywords_of_scope, parsed
from bayesmiss.problem.options import COMPATIBLE_OPTIONS, OPTION_FIELDS, Options
from bayesmiss.problem.problem import Roles
from bayesmiss.problem.survey import Survey


def plan(
    formula: str,
    data: object,
    specs: Sequence[MethodSpec],
    keywords: Mapping[str, Any],
    defaults: Defaults = TODAY,
) -> list[Task]:
    """Check everything that is common to the methods, and give them all the same rows."""
    entries = [lookup(spec.name) for spec in specs]
    keywords = given_keywords(keywords, entries)
    require_used(keywords, entries)
    frame = as_frame(data)
    family = parsed("family", keywords)
    roles, options = [], []
    for spec, entry in zip(specs, entries, strict=True):
        given = given_keywords({**keywords, **spec.keywords}, [entry])
        roles.append(
            Roles(**{k: parsed(k, given) for k in keywords_of_scope("role") if k in given})
        )
        options.append(_options(spec, entries, given, frame, defaults))
        if options[-1].engine == "chained":
            _require_chainable(spec, keywords, [other for other in entries if other is not entry])
        if "dispersion" in given and not family.law.is_normal:
            raise SpecificationError(
                f"dispersion= is a Gaussian outcome's variance, and the family is '{family}'. "
                "Leave it out."
            )
    _require_resampling(specs, keywords, options)

    # A registered method has never been handed an auxiliary with gaps.
    keeps_gaps = not any(entry.function for entry in entries) and (
        parsed("auxiliary_gaps", defaults.keywords | keywords) == "keep"
    )
    problem = make_problem(
        formula,
        frame,
        family=family,
        incomplete=parsed("incomplete", keywords),
        not_at_random=parsed("not_at_random", keywords),
        event=parsed("event", keywords),
        estimand=parsed("estimand", keywords) or Estimand(),
        survey=Survey(**{each.name: parsed(each.name, keywords) for each in fields(Survey)}),
        roles=roles,
        options=options,
        keep_auxiliary_gaps=keeps_gaps,
        imputes=not all(entry.needs_complete_rows for entry in entries),
    )
    if not problem.seen.all():
        entries = [entry.variant(problem) for entry in entries]
        require_used(keywords, entries, here=True)
        for spec, entry in zip(specs, entries, strict=True):
            require_used(given_keywords(spec.keywords, [entry]), [entry], here=True)
    return [
        Task(entry, spec.label, problem if own == roles[0] else replace(problem, roles=own), each)
        for spec, entry, own, each in zip(specs, entries, roles, options, strict=True)
    ]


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
