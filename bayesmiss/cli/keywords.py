"""The keywords of a fit as flags, which are made from their declarations."""

import ast
import json
import re
import shlex
from dataclasses import field, make_dataclass
from typing import TYPE_CHECKING, Annotated, Any

from cyclopts import Parameter

import bayesmiss as bm
from bayesmiss.cli.flags import numbers, pairs
from bayesmiss.request.curve_keywords import CURVE_KEYWORDS
from bayesmiss.request.keyword import Keyword
from bayesmiss.request.keywords import KEYWORDS


class _Values:
    def as_keywords(self) -> dict[str, Any]:
        """The flags that were given, as Python takes them."""
        given = {name: value for name, value in vars(self).items() if value is not None}
        for name in ("reference", "arm"):
            column, is_pair, level = given.get(name, "").partition("=")
            if is_pair and "subject" in given:
                given[name] = {column.strip(): level.strip()}
        return given | {name: read(given[name]) for name, read in _READERS.items() if name in given}

    @property
    def mentions(self) -> list[Any]:
        """The values that may name columns."""
        # The words of a label are no column's name.
        values = vars(self) | {"labels": list(self.as_keywords().get("labels", ()))}
        return [
            value
            for name, value in values.items()
            if isinstance(value, str | list) and not KEYWORDS[name].is_word
        ]


def with_flags(message: str) -> str:
    """The two remedies of a stop that a shell could not take as Python writes them."""

    def as_is(match: re.Match[str]) -> str:
        return " ".join(f"--as-is {shlex.quote(name)}" for name in ast.literal_eval(match[1]))

    def na_values(match: re.Match[str]) -> str:
        ((name, codes),) = ast.literal_eval(match[1]).items()
        return " ".join(f"--na-values {shlex.quote(f'{name}={code}')}" for code in codes)

    # A name or a level with a bracket in it stays as Python.
    message = re.sub(r"as_is=(\[['\"][^][]*['\"]\])", as_is, message)
    return re.sub(r"na_values=(\{'[^][{}]*': \[[^][]*\]\})", na_values, message)


def _priors(text: str) -> Any:
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        raise bm.SpecificationError(
            f"--priors is not JSON ({error.msg}). {KEYWORDS['priors'].flag_help}"
        ) from None


def _bounds(texts: list[str]) -> Any:
    by_column = {}
    for text in texts:
        name, _, ends = text.rpartition("=")
        by_column[name] = [end.strip() or None for end in ends.split(",")]
    if "" in by_column and len(by_column) > 1:
        raise bm.SpecificationError(
            "With several --bounds, give each its column, as in --bounds score=0,100."
        )
    return by_column.get("", by_column)


def _labels(texts: list[str]) -> dict[str, str]:
    labels = {}
    for text in texts:
        # The name of an event may be a condition, as in "status == 2=death".
        match = re.fullmatch(r"([^=]* == [^=]+|[^=]*)=(.*)", text, re.S)
        if match is None:
            raise bm.SpecificationError(f"--label takes COLUMN=TEXT, not '{text}'.")
        labels[match[1].strip()] = match[2]
    return labels


# For the keywords whose values are not plain words or numbers.
_READERS: dict[str, Any] = {
    "as_is": lambda names: True if names in (["True"], ["true"]) else names,
    "priors": _priors,
    "bounds": _bounds,
    "replicate_scale": lambda texts: numbers("replicate-scale", texts),
    "delta": lambda texts: numbers("delta", texts),
    "delta_prior": lambda texts: numbers("delta-prior", texts),
    "labels": _labels,
    "per": lambda texts: pairs("per", texts),
    "bandwidth": lambda texts: pairs("bandwidth", texts),
}


def _field(name: str, keyword: Keyword) -> tuple[str, Any, Any]:
    parameter = Parameter(
        name=keyword.flag_name,
        help=f"{keyword.explanation} {keyword.flag_help}".strip(),
        allow_leading_hyphen=name in ("bounds", "delta", "delta_prior"),
        # A switch that is off by default needs no flag to turn it off.
        negative=() if keyword.default is False else None,
    )
    return name, Annotated[keyword.flag | None, parameter], field(default=None)


def _flags(title: str, keywords: dict[str, Keyword]) -> Any:
    fields = [_field(name, keyword) for name, keyword in keywords.items() if keyword.flag]
    # Python 3.11 would put the class in a standard module, whose fields cyclopts does not read.
    flags = make_dataclass(title, fields, bases=(_Values,), namespace={"__module__": __name__})
    return Parameter(name="*")(flags)


if TYPE_CHECKING:
    KeywordFlags = _Values
    CurveFlags = _Values
else:
    KeywordFlags = _flags("KeywordFlags", KEYWORDS)
    CurveFlags = _flags("CurveFlags", CURVE_KEYWORDS)
