"""What is declared of a keyword."""

from dataclasses import dataclass
from typing import Any, Literal

from bayesmiss.request import parsers

# A keyword of the call is the same for all its methods, which share rows and coefficients.
Scope = Literal["call", "role", "every method", "some methods"]


@dataclass(frozen=True)
class Keyword:
    help: str
    parser: parsers.Parser = parsers.as_given
    scope: Scope = "some methods"
    default: Any = None  # None if it is empty, or depends on the data
    is_formula: bool = False
    is_word: bool = False  # whether its value is never a column's name
    brings_columns: bool = False  # whether the columns that it names join those in use
    flag: Any = str  # its type on the command line; None if it is for Python alone
    flag_name: str | None = None  # if it is not the keyword's own
    flag_help: str = ""

    @property
    def explanation(self) -> str:
        if self.default is None or self.default is False:
            return self.help
        return f"{self.help} The default is {self.default}."
