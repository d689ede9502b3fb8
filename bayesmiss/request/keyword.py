"""What is declared of a keyword, and the usual kinds of keyword."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, get_type_hints

from bayesmiss.request import parsers

# A keyword of the call is the same for all its methods, which share rows and coefficients.
Scope = Literal["call", "role", "every method", "some methods", "curve"]


@dataclass(frozen=True)
class Keyword:
    help: str
    parser: parsers.Parser = parsers.as_given
    default: Any = None  # None if it is empty, or depends on the data
    is_formula: bool = False
    is_word: bool = False  # whether its value is never a column's name
    brings_columns: bool = False  # whether the columns that it names join those in use
    flag: Any = str  # its type on the command line; None if it is for Python alone
    flag_name: str | None = None  # if it is not the keyword's own
    flag_help: str = ""
    scope: Scope = "some methods"

    @property
    def explanation(self) -> str:
        if self.default is None or self.default is False:
            return self.help
        return f"{self.help} The default is {self.default}."

    def parse(self, name: str, value: Any) -> Any:
        """The checked value. None stands for the default."""
        if value is None:
            value = self.default
        return None if value is None else self.parser(name, value)


def declared(table: type, scope: Scope) -> dict[str, Keyword]:
    """The keywords in the annotations of a TypedDict."""
    hints = get_type_hints(table, include_extras=True)
    return {name: replace(hint.__metadata__[0], scope=scope) for name, hint in hints.items()}


def column(help: str) -> Keyword:
    return Keyword(help, parsers.column_name)


def columns(help: str) -> Keyword:
    return Keyword(help, parsers.distinct_names, flag=list[str])


def several(help: str, parser: parsers.Parser, flag_help: str = "", **others: Any) -> Keyword:
    """One whose flag may be repeated."""
    return Keyword(help, parser, flag=list[str], flag_help=flag_help, **others)


def model(help: str, parser: parsers.Parser = parsers.right_hand_side, flag: Any = str) -> Keyword:
    return Keyword(help, parser, is_formula=True, brings_columns=True, flag=flag)


def word(help: str, *choices: str) -> Keyword:
    """The first choice is the default."""
    return Keyword(help, partial(parsers.choice, choices=choices), choices[0], is_word=True)


def switch(help: str, default: bool = False, flag: Any = bool) -> Keyword:
    return Keyword(help, partial(parsers.choice, choices=(False, True)), default, flag=flag)


def count(help: str, least: int, most: float = math.inf, default: int | None = None) -> Keyword:
    return Keyword(help, partial(parsers.whole_number, least=least, most=most), default, flag=int)


def number(
    help: str, low: float = -math.inf, high: float = math.inf, default: float | None = None
) -> Keyword:
    return Keyword(help, partial(parsers.number_between, low=low, high=high), default, flag=float)
