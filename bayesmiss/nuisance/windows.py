"""``strata=`` and ``bandwidth=``: which columns a kernel matches exactly."""

from collections.abc import Collection, Sequence

from bayesmiss.errors import SpecificationError, quoted, suggestion
from bayesmiss.problem.problem import Problem
from bayesmiss.request.options import Options


def matched_exactly(
    problem: Problem,
    options: Options,
    columns: Sequence[str],
    described: str,
    beyond_strata: Collection[str] = (),
) -> list[str]:
    """Of the kernel's ``columns``: the categories, and the strata or by default the discrete ones.

    ``described`` says what such a column is. Those ``beyond_strata`` keep the default even if
    ``strata=`` is given.
    """
    for keyword, given in [("strata", options.strata or ()), ("bandwidth", options.bandwidth)]:
        for name in given:
            if name not in columns:
                remedy = suggestion(name, columns) if columns else "Leave it out."
                raise SpecificationError(
                    f"{keyword}= names '{name}', which is not {described}. {remedy}"
                )
    fixed = [
        name for name in columns if problem.is_category(name) or name in (options.strata or ())
    ]
    if both := [name for name in fixed if name in options.bandwidth]:
        raise SpecificationError(
            f"{quoted(both)} is a category or in strata=, so it is matched exactly and takes no "
            "bandwidth. Take it out of bandwidth=."
        )
    undecided = columns if options.strata is None else beyond_strata
    discrete = [n for n in undecided if n not in options.bandwidth and problem.is_discrete(n)]
    return [name for name in columns if name in fixed or name in discrete]
