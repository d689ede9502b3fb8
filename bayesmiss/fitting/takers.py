"""Which keywords are known, and whether any of the methods asked for takes them."""

from collections.abc import Mapping, Sequence
from typing import Any

from bayesmiss.errors import SpecificationError, listing, suggestion
from bayesmiss.fitting.method import Method
from bayesmiss.fitting.registry import METHODS
from bayesmiss.formulas.terms import unique
from bayesmiss.problem.keywords import KEYWORDS, keywords_of_scope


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
            raise SpecificationError(
                f"There is no keyword '{keyword}'. {suggestion(keyword, known)}"
            )
    return {keyword: value for keyword, value in keywords.items() if value is not None}


def require_used(
    keywords: Mapping[str, Any], entries: Sequence[Method], *, here: bool = False
) -> None:
    """``here`` says that the entries are those for the column that is missing in these data."""
    asked = unique(entry.name for entry in entries)
    for keyword in filter(is_option, keywords):
        if not any(e.takes(keyword) or (keyword in e.all_options and not here) for e in entries):
            users = [
                n for n, entry in METHODS.items() if keyword in entry.all_options and n not in asked
            ]
            where = " here" if here else ""
            raise SpecificationError(
                f"{keyword}= is not used by {listing(asked)}{where}. Leave it out, or ask "
                f"for a method that takes it: {listing(users)}."
            )
