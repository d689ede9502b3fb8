"""What the functions and operators in a formula mean, where that is not formulaic's meaning."""

import ast
import re
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from bayesmiss.data.limits import MAX_LEVELS
from bayesmiss.errors import SpecificationError
from bayesmiss.formulas.names import safe_tree

# R's functions that have another spelling here.
_OURS = {
    "as.factor": "C(x)",
    "as.numeric": "the column as numbers in the data, or I(x == 'level') for one level",
    "cut": "a column made by pd.cut()",
    "is.na": "a column of your own that marks the gaps",
    "ns": "cr(x, df=4, constraints='center'), a natural spline",
    "offset": "the keyword offset=, as in offset='np.log(years)'",
    "rcs": "cr(x, df=4, constraints='center'), a natural spline",
    "relevel": "C(x, Treatment('level'))",
}


def _category(data: Any, *arguments: Any, **keywords: Any) -> Any:
    if (count := len(pd.unique(pd.Series(data)))) > MAX_LEVELS:
        raise ValueError(f"it makes a category of {count:,} levels, and the limit is {MAX_LEVELS}")
    return TRANSFORMS["C"](data, *arguments, **keywords)


def _counted(values: Any) -> Any:
    """True as 1. In numpy, a sum of conditions would be a logical "or"."""
    return (
        values.astype(int) if pd.api.types.is_bool_dtype(getattr(values, "dtype", None)) else values
    )


FUNCTIONS = {
    "C": _category,
    "factor": _category,
    "exp10": lambda x: np.power(10.0, x),  # formulaic's is x to the tenth power
    "expm1": np.expm1,
    "ifelse": lambda condition, yes, no: pd.Series(np.where(condition, yes, no)),
    "log1p": np.log1p,
    "pmax": np.maximum,
    "pmin": np.minimum,
    "sqrt": np.sqrt,
    "_counted": _counted,
}


def in_our_spelling(text: str, role: str) -> str:
    """``text`` has its names and strings hidden. A caret before a number is a power, as in R."""
    for name in re.findall(r"(?<![\w.])([\w.]+)\s*\(", text):
        if name in _OURS:
            raise SpecificationError(f"The {role} uses R's {name}(). Use {_OURS[name]} instead.")
    return re.sub(r"\^(?=[\s(-]*\.?\d)", "**", text)


class _Sums(ast.NodeTransformer):
    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, ast.Add | ast.Sub):
            node.left, node.right = _as_number(node.left), _as_number(node.right)
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, ast.USub):
            node.operand = _as_number(node.operand)
        return node


def _as_number(node: ast.expr) -> ast.expr:
    if isinstance(node, ast.Constant):
        return node
    return ast.Call(ast.Name("_counted", ast.Load()), [node], [])


@lru_cache(maxsize=1024)
def safe_code(expression: str) -> str:
    """What formulaic evaluates in the place of a factor."""
    return ast.unparse(_Sums().visit(safe_tree(expression)[0]))
