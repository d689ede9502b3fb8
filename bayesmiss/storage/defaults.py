"""Keywords' defaults in files.

A saved result or a stored study records them all. On opening, any that has changed since is
written in as if it had been given, so nothing else knows of other releases.
"""

from collections.abc import Iterable, Mapping
from typing import Any

from bayesmiss.fitting.registry import BUILT_IN_NAMES, options_of
from bayesmiss.formulas.terms import unique
from bayesmiss.request.keywords import KEYWORDS, has_scope
from bayesmiss.request.parsers import text_list

DEFAULTS = {name: each.default for name, each in KEYWORDS.items() if each.default is not None}
# Files of format 1 record neither that release's defaults nor which methods it lacked.
FIRST_DEFAULTS = {"cov_type": "model", "engine": "compatible", "auxiliary_gaps": "drop"}
LATER_METHODS = (
    *("calibrated_ipw", "instrumented_ipw"),
    *("mmrm", "conditional_mean", "completers", "locf"),
)


def changed_defaults(recorded: Mapping[str, Any], methods: Iterable[str]) -> dict[str, Any]:
    """Those of a file's defaults that are not today's, and that bear on these methods."""
    taken = {each for name in methods if name in BUILT_IN_NAMES for each in options_of(name)}
    return {
        name: value
        for name, value in recorded.items()
        if value != DEFAULTS.get(name, value)
        if name in taken or not has_scope(name, "some methods")
    }


def required_auxiliaries(
    recorded: Mapping[str, Any], shared: Mapping[str, Any], methods: Iterable[Mapping[str, Any]]
) -> tuple[str, ...]:
    """Under ``auxiliary_gaps="drop"``, a row that lacked any method's auxiliary was dropped."""
    if {**recorded, **shared}.get("auxiliary_gaps") != "drop":
        return ()
    given = [{**shared, **own}.get("auxiliary") for own in list(methods) or [{}]]
    return unique(name for each in given for name in text_list("auxiliary", each or ()))
