"""From the user's keywords to one checked problem and each method's own settings."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesmiss.data.table import as_frame
from bayesmiss.errors import DataError, SpecificationError, listing, suggestion
from bayesmiss.fitting.defaults import KEYWORDS_ADDED_SINCE, TODAY, Defaults
from bayesmiss.fitting.registry import METHODS, Method, lookup
from bayesmiss.formulas.terms import parse_formula, quote_names, unique
from bayesmiss.problem.building import make_problem
from bayesmiss.problem.options import (
    COMMON_OPTIONS,
    COMPATIBLE_OPTIONS,
    OPTION_NAMES,
    Options,
    column_name,
    text_list,
)
from bayesmiss.problem.problem import Problem, Roles
from bayesmiss.problem.survey import Survey

_ROLES = tuple(each.name for each in fields(Roles))
# These hold for a whole call: with them, its methods would not share rows or coefficients.
_SHARED = (
    "family",
    "event",
    "incomplete",
    "not_at_random",
    "jobs",
    "progress",
    "weights",
    "cluster",
    "offset",
    "auxiliary_gaps",
)
_FORMULAS = (
    *("covariate_model", "auxiliary_model", "working_model", "covariate_law"),
    *("mechanism", "selection_equation", "propensity_model", "working_mechanism"),
)
_KEYWORDS = unique([*_SHARED, *_ROLES, *COMMON_OPTIONS, *OPTION_NAMES])


@dataclass(frozen=True, eq=False)
class MethodSpec:
    """A method with a label and keywords of its own. Make one with :func:`method`."""

    name: str
    label: str
    keywords: Mapping[str, Any]


def method(name: str, label: str | None = None, **keywords: Any) -> MethodSpec:
    """An entry for ``methods=``, so that one method can appear under several specifications.

    Parameters
    ----------
    name
        A method of :func:`available_methods`.
    label
        What results call it; by default its name.
    **keywords
        Roles, working models and options for this entry alone. They override those of the call,
        and ``None`` restores a default.
    """
    entry = lookup(name)
    _require_used(given_keywords(keywords, [entry]), [entry])
    for keyword in keywords:
        if keyword in _SHARED and not (keyword in KEYWORDS_ADDED_SINCE and entry.takes(keyword)):
            raise SpecificationError(
                f"{keyword}= must be the same for every method. Pass it to compare(), not method()."
            )
    return MethodSpec(name, name if label is None else str(label), keywords)


@dataclass(frozen=True, eq=False)
class Task:
    """One fit, ready to run."""

    method: Method
    label: str
    problem: Problem
    options: Options
    entry: MethodSpec | None = None  # its own, if it is one of a comparison's methods

    @property
    def too_costly(self) -> str | None:
        return None if self.method.too_costly is None else self.method.too_costly(self.problem)

    @property
    def assumption(self) -> str:
        from_reference = self.method.name == "mi" and self.options.reference is not None
        return "reference" if from_reference else self.method.assumption


class Unsaved(str):
    """Stands for a keyword's value, such as a function, that could not be kept with a result."""


@dataclass(frozen=True, eq=False)
class Call:
    """What was asked for, which a result keeps so that it can be described and refitted."""

    formula: str
    specs: tuple[MethodSpec, ...]
    keywords: Mapping[str, Any]
    data: Any  # None once the result has been saved, or sent to another process
    by_default: bool = False  # whether the methods were left to compare()
    defaults: Defaults = TODAY

    @classmethod
    def of(
        cls, formula: str, data: object, specs: Sequence[MethodSpec], keywords: Mapping[str, Any]
    ) -> "Call":
        if not isinstance(formula, str):
            parse_formula(formula)
        keywords = given_keywords(keywords, [lookup(spec.name) for spec in specs])
        return cls(formula, tuple(specs), keywords, as_frame(data).copy(deep=False))

    @property
    def frame(self) -> Any:
        if self.data is None:
            raise DataError(
                "This result does not hold its data. Open it with bm.load(path, data=df), or fit "
                "it again."
            )
        return self.data

    @property
    def repeating_keywords(self) -> dict[str, Any]:
        """The keywords that repeat this call today, even if it was made under older defaults."""
        restored = self.defaults.to_restore
        if not any(spec.name == "mi" for spec in self.specs):
            restored.pop("engine", None)
        return restored | dict(self.keywords)

    def plan(self) -> list[Task]:
        for keywords in (self.keywords, *(spec.keywords for spec in self.specs)):
            if lost := [name for name, value in keywords.items() if isinstance(value, Unsaved)]:
                raise SpecificationError(
                    f"{lost[0]}= held Python objects, which are not kept with a result. Fit it "
                    "again."
                )
        return plan(self.formula, self.frame, self.specs, self.keywords, self.defaults)

    def detached(self) -> "Call":
        """Without the data, and with only such keywords as text can hold."""
        specs = tuple(replace(spec, keywords=plain_keywords(spec.keywords)) for spec in self.specs)
        return replace(self, specs=specs, keywords=plain_keywords(self.keywords), data=None)

    def __reduce__(self) -> tuple[Any, ...]:
        return Call, tuple(vars(self.detached()).values())


def plain_keywords(keywords: Mapping[str, Any]) -> dict[str, Any]:
    def plain(value: Any) -> Any:
        if isinstance(value, np.generic | np.ndarray):
            value = value.tolist()
        if value is None or isinstance(value, str | int | float):
            return value
        if isinstance(value, Mapping):
            return {str(key): plain(each) for key, each in value.items()}
        if isinstance(value, list | tuple | set | range | pd.Index):
            return [plain(each) for each in value]
        raise TypeError

    found = {}
    for name, value in keywords.items():
        try:
            found[name] = plain(value)
        except TypeError:
            found[name] = Unsaved(f"<{getattr(value, '__name__', type(value).__name__)}>")
    return found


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
    _require_used(keywords, entries)
    frame = as_frame(data)
    family = keywords.get("family", "gaussian")
    selection_priors = any({"priors", "mechanism"} <= set(entry.options) for entry in entries)
    custom = [entry for entry in entries if entry.function is not None]
    claimed = {key for key in KEYWORDS_ADDED_SINCE if any(key in e.options for e in custom)}
    roles, options = [], []
    for spec, entry in zip(specs, entries, strict=True):
        given = given_keywords({**keywords, **spec.keywords}, [entry])
        own = given | {k: quote_names(given[k], frame.columns) for k in _FORMULAS if k in given}
        roles.append(Roles(**{k: unique(text_list(k, own[k])) for k in _ROLES if k in own}))
        taken = (*COMMON_OPTIONS, *(k for k in entry.all_options if k in OPTION_NAMES))
        # A registered method that had such a keyword before we did keeps it to itself.
        theirs = KEYWORDS_ADDED_SINCE if entry.function else claimed - set(spec.keywords)
        own = defaults.keywords | {key: value for key, value in own.items() if key not in theirs}
        options.append(Options.parse({k: own[k] for k in taken if k in own}))
        if entry.function is not None:
            options[-1] = replace(options[-1], as_given=(frame, given))
        if "priors" not in spec.keywords and "mechanism" not in entry.options and selection_priors:
            # A shared prior on the mechanism is meant for the selection model beside this one.
            priors = {k: terms for k, terms in options[-1].priors.items() if k != "mechanism"}
            options[-1] = replace(options[-1], priors=priors)
        if options[-1].engine == "chained":
            _require_chainable(spec, keywords, [other for other in entries if other is not entry])
        if "dispersion" in own and family != "gaussian":
            raise SpecificationError(
                f"dispersion= is a Gaussian outcome's variance, and the family is {family!r}. "
                "Leave it out."
            )
    resampled = [each.cov_type == "bootstrap" for each in options]
    idle = [s.keywords.get("bootstrap") and not r for s, r in zip(specs, resampled, strict=True)]
    if any(idle) or ("bootstrap" in keywords and not any(resampled)):
        raise SpecificationError(
            "bootstrap= is the number of resamples for cov_type='bootstrap'. Add that, or leave "
            "it out."
        )
    incomplete = keywords.get("incomplete")
    named = {
        k: column_name(k, keywords[k])
        for k in ("weights", "cluster", "offset", "not_at_random")
        if k in keywords
    }
    problem = make_problem(
        formula,
        frame,
        not_at_random=named.pop("not_at_random", None),
        event=keywords.get("event"),
        survey=Survey(**named),
        family=family,
        incomplete=None if incomplete is None else text_list("incomplete", incomplete),
        roles=roles,
        options=options,
        # A registered method has never been handed an auxiliary with gaps.
        keep_auxiliary_gaps=not custom and _keeps_auxiliary_gaps(defaults.keywords | keywords),
        imputes=not all(entry.needs_complete_rows for entry in entries),
    )
    if not problem.seen.all():
        entries = [entry.variant(problem) for entry in entries]
        _require_used(keywords, entries, here=True)
        for spec, entry in zip(specs, entries, strict=True):
            _require_used(given_keywords(spec.keywords, [entry]), [entry], here=True)
    return [
        Task(entry, spec.label, problem if own == roles[0] else replace(problem, roles=own), each)
        for spec, entry, own, each in zip(specs, entries, roles, options, strict=True)
    ]


def _keeps_auxiliary_gaps(keywords: Mapping[str, Any]) -> bool:
    value = keywords["auxiliary_gaps"]
    if value not in ("keep", "drop"):
        raise SpecificationError(f"auxiliary_gaps= is 'keep' or 'drop', not {value!r}.")
    return bool(value == "keep")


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


def is_shared(keyword: str) -> bool:
    return keyword in _SHARED


def given_keywords(keywords: Mapping[str, Any], entries: Sequence[Method] = ()) -> dict[str, Any]:
    """The keywords that have a value. A misspelt one is an error even if it is None."""
    known = [
        *_KEYWORDS,
        *(name for entry in METHODS.values() if entry.function for name in entry.options),
    ]
    # A function with **keywords would swallow a misspelling that was meant for another method.
    anything = entries and all(entry.takes_any for entry in entries)
    for keyword in keywords:
        if keyword in ("method", "methods"):
            raise SpecificationError("fit() takes one method=; compare() takes a list, methods=.")
        if keyword not in known and not anything:
            raise SpecificationError(
                f"There is no keyword '{keyword}'. {suggestion(keyword, known)}"
            )
    return {keyword: value for keyword, value in keywords.items() if value is not None}


def is_option(keyword: str) -> bool:
    """Whether only some methods take it."""
    return keyword in OPTION_NAMES or keyword not in _KEYWORDS


def _require_used(
    keywords: Mapping[str, Any], entries: Sequence[Method], *, here: bool = False
) -> None:
    """``here`` says that the entries are those for the column that is missing in these data."""
    asked = unique(entry.name for entry in entries)
    for keyword in filter(is_option, keywords):
        if not any(e.takes(keyword) or (keyword in e.all_options and not here) for e in entries):
            users = [
                n for n, entry in METHODS.items() if keyword in entry.all_options and n not in asked
            ]
            raise SpecificationError(
                f"{keyword}= is not used by {listing(asked)}{' here' * here}. Leave it out, or ask "
                f"for a method that takes it: {listing(users)}."
            )
