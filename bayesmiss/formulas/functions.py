"""What the functions and operators in a formula mean, where that is not formulaic's meaning."""

import ast
import re
from functools import lru_cache, reduce
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser.algos.tokenize import tokenize
from formulaic.transforms import TRANSFORMS

from bayesmiss.data.limits import MAX_LEVELS
from bayesmiss.formulas.allowed import NUMPY_NAMES, NotAllowedError, require_allowed
from bayesmiss.formulas.names import safe_tree
from bayesmiss.formulas.tokens import has_random_effect

_VISITS = "the keywords subject=, visit= and covariance="
# mmrm's covariance structures. cs() is also a spline, so only a bar in it tells.
_STRUCTURE = re.compile(r"(?<![\w.])(us|csh?|ar1h?|toeph?|adh?|sp_exp)\s*\([^|,]*\|")
# R's functions that have another spelling here.
_OURS = {
    "as.factor": "C(x)",
    "as.numeric": "the column as numbers in the data, or I(x == 'level') for one level",
    "cbind": "a row for the successes and one for the failures, with frequency_weights= for their "
    "counts,",
    "cluster": "the keyword cluster=, as in cluster='id',",
    "cut": "a column made by pd.cut()",
    "frailty": "the keyword cluster=, for the marginal hazard ratio with robust standard errors,",
    "is.na": "a column of your own that marks the missing values",
    "ns": "cr(x, df=4, constraints='center'), a natural spline",
    "offset": "the keyword offset=, as in offset='np.log(years)'",
    "rcs": "cr(x, df=4, constraints='center'), a natural spline",
    "relevel": "C(x, Treatment('level'))",
}
_OPERATORS = {
    r"%in%\s*c\(": ("%in%", "x.isin([1, 2])"),
    r"%%": ("%%", "%"),
    r"&&": ("&&", "&"),
    r"!(?!=)": ("!", "~"),
    r"=\s*(TRUE|FALSE)\b": ("TRUE or FALSE", "True or False"),
}


def _category(data: Any, *arguments: Any, **keywords: Any) -> Any:
    if (count := len(pd.unique(pd.Series(data)))) > MAX_LEVELS:
        raise ValueError(f"it makes a category of {count:,} levels, and the limit is {MAX_LEVELS}")
    return TRANSFORMS["C"](data, *arguments, **keywords)


def _counted(values: Any) -> Any:
    """True as 1. In numpy, a sum of conditions would be a logical "or"."""
    is_boolean = pd.api.types.is_bool_dtype(getattr(values, "dtype", None))
    return values.astype(int) if is_boolean else values


FUNCTIONS = {
    "C": _category,
    "factor": _category,
    "exp10": lambda x: np.power(10.0, x),  # formulaic's is x to the tenth power
    "expm1": np.expm1,
    "ifelse": lambda condition, yes, no: pd.Series(np.where(condition, yes, no)),
    "log1p": np.log1p,
    "pmax": lambda *columns: reduce(np.maximum, columns),
    "pmin": lambda *columns: reduce(np.minimum, columns),
    "sqrt": np.sqrt,
    "_counted": _counted,
    "_text": lambda digits: bytes.fromhex(digits).decode(errors="surrogatepass"),
}
# pandas evaluates a condition, and has none of formulaic's functions.
CONDITION_FUNCTIONS = {
    **{name: TRANSFORMS[name] for name in ("I", "exp2", "log2")},
    **FUNCTIONS,
    **{"max": max, "min": min, "round": round},
    # It would take numpy itself, which has an ndim, for an array.
    "np": SimpleNamespace(**{name: getattr(np, name) for name in NUMPY_NAMES}),
}


def require_python_operators(text: str, role: str) -> None:
    """Refuse R's operators. ``text`` has its names and strings hidden."""
    for pattern, (theirs, ours) in _OPERATORS.items():
        if re.search(pattern, text):
            raise NotAllowedError(f"The {role} uses R's {theirs}. Write {ours} instead.")


def in_our_spelling(text: str, role: str) -> str:
    """Refuse R's functions in hidden text, and read a caret before a number as a power."""
    for name in re.findall(r"(?<![\w.])([\w.]+)\s*\(", text):
        if name in _OURS:
            raise NotAllowedError(f"The {role} uses R's {name}(). Use {_OURS[name]} instead.")
    require_python_operators(text, role)
    for token in tokenize(text):
        if structure := _STRUCTURE.match(token.token):
            raise NotAllowedError(f"The {role} uses R's {structure[1]}(). Use {_VISITS} instead.")
    if has_random_effect(text):
        raise NotAllowedError(
            f"The {role} has a random effect, written with '|'. Leave that term out. For repeated "
            f"visits use {_VISITS}; for other groups of rows use cluster=."
        )
    return re.sub(r"\^(?=[\s(-]*\.?\d)", "**", text)


class _Sums(ast.NodeTransformer):
    """Makes a condition count as 0 or 1 wherever it is added, subtracted or negated."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, ast.Add | ast.Sub):
            node.left = _as_number(node.left)
            node.right = _as_number(node.right)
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


class _Strings(ast.NodeTransformer):
    """formulaic and pandas paste code into more code, where a string's quotes could end it."""

    def visit_Constant(self, node: ast.Constant) -> ast.AST:
        text = node.value
        if not isinstance(text, str) or (text.isprintable() and set(text).isdisjoint("'\"`\\")):
            return node
        digits = text.encode(errors="surrogatepass").hex()
        return ast.Call(ast.Name("_text", ast.Load()), [ast.Constant(digits)], [])


def allowed_tree(expression: str) -> ast.Expression:
    """The only way from a user's text to code that is evaluated."""
    tree = safe_tree(expression)[0]
    require_allowed(tree.body, expression)
    _Strings().visit(tree)
    return ast.fix_missing_locations(tree)


@lru_cache(maxsize=1024)
def safe_code(expression: str) -> str:
    """What formulaic evaluates in the place of a factor."""
    return ast.unparse(_Sums().visit(allowed_tree(expression)))
