"""What may stand in any text that is evaluated: one allow-list over Python's syntax tree.

Nothing here reads or writes a file, imports, calls one of its arguments, or changes an array in
place. So the text may come from anyone, as it does in a saved result.
"""

import ast

import numpy as np

from bayesmiss.errors import SpecificationError, nearest
from bayesmiss.formulas.names import is_stand_in, readable

_ANY = 1000
# Each function, with the most arguments that it may take by position. In numpy the next one is
# often an array to write in.
_MODELLING = dict.fromkeys(
    (
        *("C", "factor", "I", "Surv", "strata", "hashed", "lag", "pmax", "pmin", "min", "max"),
        *("Treatment", "Sum", "Helmert", "Diff", "Poly"),
        *("contr.treatment", "contr.sum", "contr.helmert", "contr.diff", "contr.poly"),
        *("contr.SAS", "contr.custom"),
    ),
    _ANY,
)
_STATEFUL = {"center": 1, "poly": 3, "scale": 4, "standardize": 4}
_SPLINES = {"bs": 8, "cr": 8, "cs": 8, "cc": 8}
_ELEMENTARY = dict.fromkeys(
    ("abs", "exp", "exp2", "exp10", "expm1", "log", "log1p", "log2", "log10", "sqrt"), 1
)
_SUMMARIES = ("max", "mean", "median", "min", "std", "sum", "var")
_NUMPY = {
    **{name: each.nin for name, each in vars(np).items() if isinstance(each, np.ufunc)},
    **{prefix + name: 1 for name in _SUMMARIES for prefix in ("", "nan")},
    **dict.fromkeys(("array", "nan_to_num", "sinc"), 1),
    **dict.fromkeys(("around", "round", "isclose", "isin"), 2),
    **dict.fromkeys(("quantile", "nanquantile", "percentile", "nanpercentile"), 2),
    **dict.fromkeys(("clip", "digitize", "interp", "linspace", "select", "where"), 3),
}
_FUNCTIONS = {
    **_MODELLING,
    **_STATEFUL,
    **_SPLINES,
    **_ELEMENTARY,
    **{"ifelse": 3, "round": 2},
    **{f"np.{name}": count for name, count in _NUMPY.items()},
}
_METHODS = {
    **dict.fromkeys(("abs", "isna", "isnull", "notna", "notnull", *_SUMMARIES), 0),
    **dict.fromkeys(("astype", "isin", "quantile", "round"), 1),
    **{"clip": 2, "between": 3},
}
_KEYWORDS = {
    *("time", "time2", "event"),
    *("df", "degree", "knots", "include_intercept", "lower_bound", "upper_bound", "raw"),
    *("extrapolation", "constraints", "cyclic", "center", "scale", "rescale", "ddof", "k"),
    *("contrasts", "levels", "spans_intercept", "base", "reference", "scores", "names"),
    *("reverse", "backward", "lower", "upper", "a_min", "a_max", "decimals", "inclusive"),
    *("bins", "right", "default", "q"),
}
# Names that are no columns: numbers, contrasts for C(), and types for astype().
_VALUES = {
    *("np.e", "np.pi", "np.inf", "np.nan"),
    *("Treatment", "Sum", "Helmert", "Diff", "Poly"),
    *(name for name in _MODELLING if name.startswith("contr.")),
    *("bool", "float", "int", "str", "np.float64", "np.int64"),
}
_NOT_COLUMNS = _VALUES | {"np"}

NUMPY_NAMES = tuple(name[3:] for name in (*_FUNCTIONS, *_VALUES) if name.startswith("np."))


class NotAllowedError(SpecificationError):
    """Text that can be read, and is refused for what it holds."""


def require_allowed(node: ast.expr, text: str) -> None:
    """Refuse all but the list. ``node`` is the tree of ``text``, with stand-ins for its columns."""
    parts: list[ast.expr | None]
    match node:
        case ast.Constant(value=None | int() | float() | str()):
            parts = []
        case ast.Name(id=name) if is_stand_in(name):
            parts = []
        case ast.Name() | ast.Attribute() if ast.unparse(node) in _VALUES:
            parts = []
        case ast.UnaryOp():
            parts = [node.operand]
        case ast.BinOp() if not isinstance(node.op, ast.MatMult):
            parts = [node.left, node.right]
        case ast.BoolOp():
            parts = [*node.values]
        case ast.Compare():
            parts = [node.left, *node.comparators]
        case ast.List() | ast.Tuple() | ast.Set():
            parts = [*node.elts]
        case ast.Dict():
            parts = [*node.keys, *node.values]
        case ast.Call():
            parts = [*_parts_of_call(node, text)]
        case _:
            raise _refusal(text, ast.unparse(node))
    for part in filter(None, parts):
        require_allowed(part, text)


def _parts_of_call(call: ast.Call, text: str) -> list[ast.expr]:
    function = call.func
    name = ast.unparse(function)
    parts = [*call.args, *(keyword.value for keyword in call.keywords)]
    if name in _FUNCTIONS:
        most = _FUNCTIONS[name]
    elif isinstance(function, ast.Attribute) and ast.unparse(function.value) not in _NOT_COLUMNS:
        name = f".{function.attr}"
        if function.attr not in _METHODS:
            raise _refusal(text, f"{ast.unparse(function)}()")
        most = _METHODS[function.attr]
        parts.append(function.value)
    else:
        near = nearest(f"np.{name.removeprefix('np.')}", _FUNCTIONS, cutoff=1)
        raise _refusal(text, f"{name}()", near or nearest(name, _FUNCTIONS, cutoff=0.85))
    if len(call.args) > most:
        raise NotAllowedError(
            f"{text!r} gives {name}() {len(call.args)} arguments, and it takes at most {most} here."
        )
    for keyword in call.keywords:
        if keyword.arg not in _KEYWORDS:
            raise _refusal(text, f"{keyword.arg or '**'}= in {name}()")
    return parts


def _refusal(text: str, what: str, near: object = None) -> NotAllowedError:
    remedy = f"Did you mean {near}()?" if near else "For anything else, add a column to the data."
    return NotAllowedError(
        f"{text!r} uses {readable(what)}, which is not allowed. Text may hold columns, operators, "
        "numbers, levels, modelling functions such as C() and bs(), and numpy's mathematical ones. "
        + remedy
    )
