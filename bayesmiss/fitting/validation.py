"""Whether any of the methods asked for takes each keyword."""

from collections.abc import Iterable

from bayesmiss.errors import SpecificationError, listing
from bayesmiss.fitting.registry import every_variant, lookup, methods_of
from bayesmiss.formulas.terms import unique
from bayesmiss.problem.design import Design
from bayesmiss.problem.problem import Problem
from bayesmiss.request.keywords import has_scope


def refuse_misplaced_strata(keyword: str) -> None:
    """For a keyword that no method in the call uses. Most people mean something else by this."""
    if keyword == "strata":
        kernels = unique(each.name for each in every_variant() if keyword in each.options)
        raise SpecificationError(
            "strata= is not used here: it names the covariates that "
            f"{listing(kernels)} match exactly. A survey's "
            "strata go in design_strata=, and a Cox model's in strata() in the formula."
        )


def require_used(
    keywords: Iterable[str],
    names: Iterable[str],
    problem: Problem | None = None,
    *,
    design: type[Design] | None = None,
) -> None:
    """Given a ``problem``, a method counts only in the form that it has for that problem.

    Given that or its ``design``, the error offers only the methods of the design.
    """
    asked = unique(names)
    methods = every_variant()
    if problem is not None:
        design = type(problem.design)
        usable = [*methods_of(design).values(), *(lookup(name, design) for name in asked)]
        methods = [each.variant(problem) for each in usable]
    for keyword in (name for name in keywords if has_scope(name, "some methods")):
        if any(each.takes(keyword) for each in methods if each.name in asked):
            continue
        refuse_misplaced_strata(keyword)
        offered = [each for each in methods if design is None or issubclass(design, each.design)]
        others = unique(each.name for each in offered if keyword in each.options)
        remedy = f"Leave it out, or ask for a method that takes it: {listing(others)}."
        if design is not None and not others:
            remedy = f"No method takes it {design.where}. Leave it out."
        where = "" if problem is None else " here"
        raise SpecificationError(f"{keyword}= is not used by {listing(asked)}{where}. {remedy}")
