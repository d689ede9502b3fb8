"""Whether any of the methods asked for takes each keyword."""

from collections.abc import Iterable, Sequence

from bayesmiss.errors import SpecificationError, listing
from bayesmiss.fitting.method import Method
from bayesmiss.fitting.registry import METHODS
from bayesmiss.fitting.trial_methods import TRIAL_METHODS
from bayesmiss.formulas.terms import unique
from bayesmiss.problem.problem import Problem
from bayesmiss.request.keywords import has_scope


def refuse_misplaced_strata(keyword: str) -> None:
    """For a keyword that no method in the call uses. Most people mean something else by this."""
    if keyword == "strata":
        raise SpecificationError(
            "strata= is not used here: it names the covariates that "
            f"{listing(_methods_taking(keyword, None, is_trial=False))} match exactly. A survey's "
            "strata go in design_strata=, and a Cox model's in strata() in the formula."
        )


def require_used(
    keywords: Iterable[str],
    entries: Sequence[Method],
    problem: Problem | None = None,
    *,
    is_trial: bool = False,
) -> None:
    """With a ``problem``, the entries are those for its design and its missing column."""
    asked = unique(entry.name for entry in entries)
    here = problem is not None
    for keyword in (name for name in keywords if has_scope(name, "some methods")):
        if any(e.takes(keyword) or (keyword in e.all_options and not here) for e in entries):
            continue
        refuse_misplaced_strata(keyword)
        taking = _methods_taking(keyword, problem, is_trial=is_trial)
        if others := [name for name in taking if name not in asked]:
            remedy = f"Leave it out, or ask for a method that takes it: {listing(others)}."
        elif is_trial:
            remedy = "No method takes it with subject= and visit=. Leave it out."
        else:
            remedy = "No method takes it for these data. Leave it out."
        where = " here" if here else ""
        raise SpecificationError(f"{keyword}= is not used by {listing(asked)}{where}. {remedy}")


def _methods_taking(keyword: str, problem: Problem | None, *, is_trial: bool) -> list[str]:
    def options(entry: Method) -> Sequence[str]:
        if is_trial:
            return TRIAL_METHODS[entry.name].options if entry.name in TRIAL_METHODS else ()
        return entry.all_options if problem is None else entry.variant(problem).options

    return [name for name, entry in METHODS.items() if keyword in options(entry)]
