"""A formula's own operators, read by formulaic with the Python between them kept from it.

Its parser evaluates some of the Python that it meets. All text here has its names and strings
hidden already.
"""

import ast
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

from formulaic import Formula
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Token

from bayesmiss.formulas.names import stand_in


def parsed(code: str) -> Any:
    """formulaic's formula, in which each piece of Python is a name that stands for it."""
    plain = " ".join(map(_without_python, tokenize(code)))
    if any(token.kind is Token.Kind.PYTHON for token in tokenize(plain)):
        raise ValueError("it has an operator that is not known")
    return Formula(plain)


def _without_python(token: Any) -> str:
    if token.kind is Token.Kind.PYTHON:
        return stand_in(ast.unparse(ast.parse(token.token.strip(), mode="eval")), "code")
    if token.kind is Token.Kind.OPERATOR and token.source[token.source_start] == "%":
        return f"%{token.token}%"
    return str(token.token)


def bare_powers(code: str) -> Iterator[tuple[slice, slice]]:
    """The places of the base and of the rest, in each power such as ``x**2`` or ``(x - 1)**2``.

    Outside a function a power crosses terms, as in ``(a + b)**2``, and leaves one term as it was.
    """
    opened: list[int] = []
    start = 0  # of the last operand
    for token, following in pairwise(tokenize(code)):
        if token.token == "(":
            opened.append(token.source_start)
        elif token.token == ")" and opened:
            start = opened.pop()
        elif token.kind is not Token.Kind.OPERATOR:
            start = token.source_start
        elif token.token.startswith(("**", "^")) and following.token != "1":
            base = slice(start, token.source_start)
            if sum(str(term) != "1" for term in parsed(code[base])) < 2:
                yield base, slice(token.source_start, following.source_end + 1)


def has_random_effect(code: str) -> bool:
    """Whether a bar stands in brackets outside any function, as in lme4's ``(1 | id)``."""
    depth = 0
    for token in tokenize(code):
        depth += (token.token == "(") - (token.token == ")")
        if depth and token.kind is Token.Kind.OPERATOR and token.token.startswith("|"):
            return True
    return False
