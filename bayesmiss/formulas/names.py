"""Columns' names are data, never code.

In a formula an odd name stands in backticks, with any backtick of its own doubled. Before formulaic
or Python reads the text, each such name and each string is swapped for an identifier that spells
its bytes in hexadecimal. So nothing in a name is parsed, and no two names can be taken for each
other.
"""

import ast
import keyword
import re
from collections.abc import Collection
from functools import lru_cache
from typing import Any
from unicodedata import is_normalized

_QUOTED = re.compile(r"""`(?:[^`]|``)*`|'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\"""", re.S)
_STAND_IN = re.compile(r"\b_(column|string)_([0-9a-f]*)_\b")
_CODE = re.compile(r"_code_([0-9a-f]*)_")
_OPERATORS = ("and", "or", "not", "in", "is", "if", "else", "for", "None", "True", "False")


def as_expression(name: str, function: str | None = None) -> str:
    """A column's name as a formula must write it, inside ``function`` if there is one."""
    if function:
        return f"{function}({as_argument(name)})"
    plain = name.isidentifier() and not keyword.iskeyword(name) and is_normalized("NFKC", name)
    return name if plain else backticked(name)


def as_argument(name: str) -> str:
    """The same inside a call, where Python would turn a micro sign into the Greek letter."""
    return as_expression(name) if is_normalized("NFKC", name) else f"Q({name!r})"


def quote_names(text: Any, columns: Collection[Any]) -> Any:
    """Put backticks round names such as ``a.b``, ``lambda`` and ``blood pressure`` in formulas."""
    if isinstance(text, list | tuple):
        return [quote_names(each, columns) for each in text]
    if not isinstance(text, str):
        return text
    odd = [
        name
        for name in columns
        if isinstance(name, str) and name in text and name not in _OPERATORS
        if name == name.strip() or name.strip() not in columns
        if as_expression(name) != name and re.fullmatch(r"[\w. ]*[^\W\d][\w. ]*", name)
    ]
    if not odd:
        return text
    names = "|".join(map(re.escape, sorted(odd, key=len, reverse=True)))
    pattern = rf"""{_QUOTED.pattern}|(?<![\w.])(?P<bare>{names})(?![\w.(])"""

    def quoted_name(match: re.Match[str]) -> str:
        if not match["bare"]:
            return match[0]
        before = text[: match.start()]
        # Python would turn the micro sign of a name inside a call into the Greek letter.
        if before.count("(") > before.count(")") and not is_normalized("NFKC", match["bare"]):
            return f"Q({match['bare']!r})"
        return backticked(match["bare"])

    return re.sub(pattern, quoted_name, text)


def backticked(name: str) -> str:
    return "`" + name.replace("`", "``") + "`"


def stand_in(name: str, kind: str = "column") -> str:
    return f"_{kind}_{name.encode(errors='surrogatepass').hex()}_"


def hidden(text: str, *, strings: bool = True) -> str:
    """The text with a stand-in for each name in backticks, and for each string."""

    def swap(match: re.Match[str]) -> str:
        if match[0].startswith("`"):
            return f" {stand_in(match[0][1:-1].replace('``', '`'))} "
        return f" {stand_in(ast.literal_eval(match[0]), 'string')} " if strings else match[0]

    return _QUOTED.sub(swap, text)


def shown(text: str) -> str:
    """The inverse of :func:`hidden`."""
    return _STAND_IN.sub(
        lambda match: (backticked if match[1] == "column" else repr)(name_of(match[0])), text
    )


def readable(message: str) -> str:
    """A message about evaluated text, with the columns' own names."""
    return _STAND_IN.sub(lambda match: name_of(match[0]), message)


def is_stand_in(identifier: str) -> bool:
    return _STAND_IN.fullmatch(identifier) is not None


def code_of(identifier: str) -> str | None:
    """The piece of Python for which an identifier stands, if any."""
    match = _CODE.fullmatch(identifier)
    return None if match is None else bytes.fromhex(match[1]).decode()


def with_code(message: str) -> str:
    """A message with each piece of Python in the place of its stand-in."""
    return _CODE.sub(lambda match: str(code_of(match[0])), message)


def name_of(identifier: str) -> str:
    """What an identifier stands for; itself if it is no stand-in."""
    match = _STAND_IN.fullmatch(identifier)
    return identifier if match is None else bytes.fromhex(match[2]).decode(errors="surrogatepass")


class _ColumnFinder(ast.NodeTransformer):
    """Gives every column in a piece of Python its stand-in, and lists them."""

    def __init__(self) -> None:
        self.names: list[str] = []

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return self._column(name_of(node.id))

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        is_numpy = isinstance(node.value, ast.Name) and node.value.id == "np"
        return node if is_numpy else self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        match node:
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
                return self._column(name)
            case ast.Call(func=ast.Name(id="C" | "factor"), args=[column, *_]):
                # The other arguments name contrasts.
                node.args[0] = self.visit(column)
            case ast.Call(func=ast.Attribute(attr="astype")):
                node.func = self.visit(node.func)
            case ast.Call(func=ast.Name()):
                node.args = [self.visit(each) for each in node.args]
                node.keywords = [self.visit(each) for each in node.keywords]
            case _:
                return self.generic_visit(node)
        return node

    def _column(self, name: str) -> ast.Name:
        self.names.append(name)
        return ast.Name(stand_in(name), ast.Load())


def safe_tree(expression: str) -> tuple[ast.Expression, tuple[str, ...]]:
    """A piece of Python with a stand-in for every column, and the columns that it reads."""
    columns = _ColumnFinder()
    tree = columns.visit(ast.parse(hidden(expression, strings=False).strip(), mode="eval"))
    return ast.fix_missing_locations(tree), tuple(dict.fromkeys(columns.names))


@lru_cache(maxsize=1024)
def expression_columns(expression: str) -> tuple[str, ...]:
    return safe_tree(expression)[1]


def left_side(formula: str) -> str:
    blanked = _QUOTED.sub(lambda match: " " * len(match[0]), formula)
    return formula[: len(blanked.split("~")[0])].strip()
