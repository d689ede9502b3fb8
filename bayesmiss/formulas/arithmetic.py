"""Terms that are plain arithmetic on numeric columns, evaluated without formulaic.

Its overhead, a few milliseconds for each matrix, would be most of the cost of a small fit.
"""

import ast
from collections.abc import Mapping
from functools import lru_cache
from types import CodeType
from typing import Any

import numpy as np

from bayesmiss.data.table import Table
from bayesmiss.formulas.functions import allowed_tree
from bayesmiss.formulas.names import stand_in
from bayesmiss.formulas.terms import factor_columns, is_lookup
from bayesmiss.numerics.linalg import Array

_FUNCTIONS = {"I": lambda values: values, "log": np.log, "exp": np.exp, "np": np}
_OPERATORS = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.USub, ast.UAdd)
_SMOOTH = ("log", "log1p", "log2", "log10", "exp", "expm1", "sqrt", "abs", "sin", "cos", "tanh")


def is_arithmetic(factor: Any, table: Table) -> bool:
    numeric = all(
        table[name].levels is None and table[name].dtype is float for name in factor_columns(factor)
    )
    return numeric and (is_lookup(factor) or _compiled(factor.expr) is not None)


def evaluated(factor: Any, values: Mapping[str, Array]) -> Array:
    code = None if is_lookup(factor) else _compiled(factor.expr)
    if code is None:
        return values[factor.expr]
    own = {stand_in(name): values[name] for name in factor_columns(factor)}
    with np.errstate(all="ignore"):
        found: Array = eval(code, dict(_FUNCTIONS), own)
    return found


@lru_cache(maxsize=1024)
def _compiled(text: str) -> CodeType | None:
    def plain(node: ast.AST) -> bool:
        match node:
            case ast.Name():
                return True
            case ast.Constant(value=value):
                return type(value) in (int, float)
            case ast.UnaryOp(op=op, operand=operand):
                return isinstance(op, _OPERATORS) and plain(operand)
            case ast.BinOp(left=left, op=op, right=right):
                return isinstance(op, _OPERATORS) and plain(left) and plain(right)
            case ast.Call(func=ast.Name(id="I" | "log" | "exp"), args=[argument], keywords=[]):
                return plain(argument)
            case ast.Call(
                func=ast.Attribute(value=ast.Name(id="np"), attr=name), args=[argument], keywords=[]
            ):
                return name in _SMOOTH and plain(argument)
        return False

    tree = allowed_tree(text)
    return compile(tree, "<formula>", "eval") if plain(tree.body) else None
