"""Which keywords are known, and whether any of the methods asked for takes them."""

from collections.abc import Mapping, Sequence
from typing import Any

from bayesmiss.errors import SpecificationError, listing, nearest
from bayesmiss.fitting.method import Method
from bayesmiss.fitting.registry import METHODS
from bayesmiss.formulas.terms import unique
from bayesmiss.problem.problem import Problem
from bayesmiss.request.keywords import KEYWORDS, keywords_of_scope

# Ours, and what other programs call them.
_ELSEWHERE = {
    "cluster": ("clusters", "groups", "ids", "psu"),
    "design_strata": ("stratum",),
    "imputations": ("m", "n_imputations", "nimpute"),
    "jobs": ("cores", "n_jobs"),
    "seed": ("random_seed", "random_state"),
    "subpopulation": ("domain", "subpop", "subset"),
    "weights": ("pweight", "sample_weight", "sampling_weights"),
    "frequency_weights": ("freq_weights", "fweight"),
    "replicate_weights": ("repweights",),
}
# A slip of one letter is as alike as this. "covariates" and "covariance" are not.
_ALIKE = 0.82


def is_shared(keyword: str) -> bool:
    return keyword in keywords_of_scope("call")


def has_visits(keywords: Mapping[str, Any]) -> bool:
    return keywords.get("subject") is not None and keywords.get("visit") is not None


def is_option(keyword: str) -> bool:
    """Whether only some methods take it."""
    return keyword not in KEYWORDS or KEYWORDS[keyword].scope == "some methods"


def given_keywords(keywords: Mapping[str, Any], entries: Sequence[Method] = ()) -> dict[str, Any]:
    """The keywords that have a value. A misspelt one is an error even if it is None."""
    known = [
        *KEYWORDS,
        *(name for entry in METHODS.values() if entry.function for name in entry.options),
    ]
    # A function with **keywords would swallow a misspelling that was meant for another method.
    anything = entries and all(entry.takes_any for entry in entries)
    for keyword in keywords:
        if keyword in ("method", "methods"):
            raise SpecificationError("fit() takes one method=; compare() takes a list, methods=.")
        if keyword not in known and not anything:
            raise SpecificationError(f"There is no keyword '{keyword}'. {_meant(keyword, known)}")
    return {keyword: value for keyword, value in keywords.items() if value is not None}


def _meant(keyword: str, known: Sequence[str]) -> str:
    ours = [name for name in known if keyword in _ELSEWHERE.get(name, ())]
    transposed = [name for name in known if sorted(name) == sorted(keyword)]
    if near := next(iter(ours + transposed), nearest(keyword, known, _ALIKE)):
        return f"Did you mean '{near}'?"
    return "help(bm.fit) lists the keywords."


def refuse_misplaced_strata(keyword: str) -> None:
    """For a keyword that no method in the call uses. Most people mean something else by this."""
    if keyword == "strata":
        raise SpecificationError(
            "strata= is not used here: it names the covariates that "
            f"{listing(_takers(keyword, None, is_trial=False))} match exactly. A survey's strata "
            "go in design_strata=, and a Cox model's in strata() in the formula."
        )


def require_used(
    keywords: Mapping[str, Any], entries: Sequence[Method], problem: Problem | None = None
) -> None:
    """With a ``problem``, the entries are those for its design and its missing column."""
    asked = unique(entry.name for entry in entries)
    here = problem is not None
    is_trial = has_visits(keywords) or (problem is not None and problem.trial is not None)
    for keyword in filter(is_option, keywords):
        if any(e.takes(keyword) or (keyword in e.all_options and not here) for e in entries):
            continue
        refuse_misplaced_strata(keyword)
        users = [name for name in _takers(keyword, problem, is_trial=is_trial) if name not in asked]
        if users:
            remedy = f"Leave it out, or ask for a method that takes it: {listing(users)}."
        elif is_trial:
            remedy = "No method takes it with subject= and visit=. Leave it out."
        else:
            remedy = "No method takes it for these data. Leave it out."
        where = " here" if here else ""
        raise SpecificationError(f"{keyword}= is not used by {listing(asked)}{where}. {remedy}")


def _takers(keyword: str, problem: Problem | None, *, is_trial: bool) -> list[str]:
    def options(entry: Method) -> Sequence[str]:
        if is_trial:
            variant = entry.for_visits or entry
            return variant.options if variant.is_for_visits else ()
        return entry.all_options if problem is None else entry.variant(problem).options

    return [name for name, entry in METHODS.items() if keyword in options(entry)]
