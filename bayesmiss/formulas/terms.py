"""Reading a formula without evaluating it: its terms, and the columns that they use."""

import ast
import keyword
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any
from unicodedata import is_normalized

from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term

from bayesmiss.errors import SpecificationError, suggestion

_OPERATORS = ("and", "or", "not", "in", "is", "if", "else", "for", "None", "True", "False")


@dataclass(frozen=True, eq=False)
class Terms:
    """One side of a formula."""

    terms: tuple[Any, ...]

    def __str__(self) -> str:
        names = [":".join(factor.expr for factor in term.factors) for term in self.terms]
        if "1" not in names:
            return " + ".join(["0", *names])
        return " + ".join(name for name in names if name != "1") or "1"

    @property
    def factors(self) -> list[Any]:
        return [factor for term in self.terms for factor in term.factors]

    @cached_property
    def columns(self) -> tuple[str, ...]:
        """The columns used, in order of first appearance."""
        return unique(name for factor in self.factors for name in factor_columns(factor))

    @property
    def categories(self) -> tuple[str, ...]:
        """The columns that are wrapped, as they are, in ``C()``."""
        return unique(
            factor_columns(factor)[0]
            for factor in self.factors
            if re.match(r"C\((`[^`]+`|Q\([^)]+\)|\w+)[,)]", factor.expr)
        )

    def within(self, columns: Collection[str]) -> "Terms":
        """The terms that read only these columns, and a main effect for any that has none.

        The constant is left out.
        """

        def inside(factors: Iterable[Any]) -> bool:
            used = {name for factor in factors for name in factor_columns(factor)}
            return bool(used) and used <= set(columns)

        kept = [term for term in self.terms if inside(term.factors)]
        for factor in self.factors:
            covered = Terms(tuple(term for term in kept if len(term.factors) == 1)).columns
            if inside([factor]) and not set(factor_columns(factor)) & set(covered):
                kept.append(Term([factor]))
        return Terms(tuple(kept))

    def reading(self, expression: str) -> "Terms":
        """The same terms, with one expression looked up as a column instead of computed."""
        lookup, bare = Factor(expression, eval_method="lookup"), expression.replace("np.", "")
        return Terms(
            tuple(
                Term(
                    [
                        lookup if factor.expr.replace("np.", "") == bare else factor
                        for factor in term.factors
                    ]
                )
                for term in self.terms
            )
        )

    def for_formulaic(self) -> Any:
        return SimpleFormula(self.terms)


@dataclass(frozen=True, eq=False)
class ModelFormula:
    """``response ~ predictors``."""

    response: Terms
    predictors: Terms

    @property
    def label(self) -> str:
        """The response as the formula writes it."""
        return str(self.response.factors[0].expr)

    @property
    def columns(self) -> tuple[str, ...]:
        return unique([*self.response.columns, *self.predictors.columns])


def parse_formula(text: object, role: str = "formula") -> ModelFormula:
    """Parse ``response ~ predictors``; ``role`` names the argument in errors."""
    parsed = _parse(text, role)
    sides = [getattr(parsed, side, None) for side in ("lhs", "rhs")]
    if not all(isinstance(side, SimpleFormula) and len(side) for side in sides):
        raise SpecificationError(
            f"The {role} {text!r} must have the form 'response ~ predictors', such as 'y ~ u + z'."
        )
    formula = ModelFormula(Terms(tuple(parsed.lhs)), Terms(tuple(parsed.rhs)))
    if len(formula.response.factors) != 1 or not formula.response.columns:
        raise SpecificationError(
            f"The {role} {text!r} must have one response to the left of '~'. "
            "Wrap arithmetic in I(), as in 'I(y - 125) ~ x'."
        )
    return formula


def parse_predictors(text: str, role: str) -> Terms:
    """Parse a right-hand side."""
    parsed = _parse(text, role)
    if not isinstance(parsed, SimpleFormula) or not len(parsed):
        raise SpecificationError(
            f"The {role} {text!r} must be a right-hand side alone, such as 'y + u'."
        )
    return Terms(tuple(parsed))


def linear_terms(expressions: Iterable[str]) -> Terms:
    """An intercept, and one term for each expression, as made by :func:`as_expression`."""
    return parse_predictors(" + ".join(["1", *expressions]), "model")


def as_expression(name: str, function: str | None = None) -> str:
    """A column's name as a formula must write it, inside ``function`` if there is one."""
    plain = name.isidentifier() and not keyword.iskeyword(name) and is_normalized("NFKC", name)
    if function:
        return f"{function}({as_argument(name)})"
    return name if plain else f"`{name}`"


def as_argument(name: str) -> str:
    """The same inside a call, where Python would turn a micro sign into the Greek letter."""
    return as_expression(name) if is_normalized("NFKC", name) else f"Q({name!r})"


def quote_names(text: Any, columns: Iterable[Any]) -> Any:
    """Put backticks round names such as ``a.b``, ``lambda`` and ``blood pressure`` in formulas."""
    if isinstance(text, list | tuple):
        return [quote_names(each, columns) for each in text]
    if not isinstance(text, str):
        return text
    odd = [
        name
        for name in columns
        if isinstance(name, str) and name in text and name not in _OPERATORS
        if as_expression(name) != name and re.fullmatch(r"[\w. ]*[^\W\d][\w. ]*", name)
    ]
    if not odd:
        return text
    names = "|".join(map(re.escape, sorted(odd, key=len, reverse=True)))
    pattern = rf"""`[^`]*`|'[^']*'|"[^"]*"|(?<![\w.])({names})(?![\w.(])"""

    def quoted_name(match: re.Match[str]) -> str:
        before = text[: match.start()]
        # Python would turn the micro sign of a name inside a call into the Greek letter.
        if (
            match[1]
            and not is_normalized("NFKC", match[1])
            and before.count("(") > before.count(")")
        ):
            return f"Q({match[1]!r})"
        return f"`{match[1]}`" if match[1] else match[0]

    return re.sub(pattern, quoted_name, text)


def require_columns(names: Iterable[str], available: Collection[Any], role: str) -> None:
    """Refuse a name that is not a column."""
    for name in names:
        if name not in available:
            raise SpecificationError(
                f"Column '{name}', named in {role}, is not in the data. "
                + suggestion(name, available)
            )


def factor_columns(factor: Any) -> tuple[str, ...]:
    """The columns that one factor reads."""
    return (factor.expr,) if is_lookup(factor) else expression_columns(factor.expr)


def is_lookup(factor: Any) -> bool:
    """Whether a factor is a column as it stands."""
    return factor.eval_method is Factor.EvalMethod.LOOKUP


def unique(names: Iterable[str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(names))


def _parse(text: object, role: str) -> Any:
    if not isinstance(text, str):
        raise SpecificationError(
            f"The {role} must be text such as 'y ~ u + z', not {type(text).__name__}."
        )
    return _parse_text(text, role)


@lru_cache(maxsize=1024)
def _parse_text(text: str, role: str) -> Any:
    if re.search(r"(^|[~+])\s*\.\s*($|[+-])", text):
        raise SpecificationError(f"The {role} {text!r} uses '.'. Write out each term instead.")
    try:
        parsed = Formula(text)
    except (FormulaicError, SyntaxError, ValueError) as error:
        cause = str(error).splitlines()[0].rstrip(".")
        raise SpecificationError(
            f"The {role} {text!r} cannot be read: {cause}. Write out each term, as in "
            "'y ~ u + np.log(z)', with backticks round a name that has spaces or symbols."
        ) from None
    for side in (parsed, getattr(parsed, "rhs", None)):
        for factor in Terms(tuple(side)).factors if isinstance(side, SimpleFormula) else ():
            if factor.expr == "Intercept" or (factor.expr != "1" and not factor_columns(factor)):
                raise SpecificationError(
                    f"The term '{factor.expr}' in the {role} is a constant, or is named like the "
                    "intercept. Remove it, or rename the column."
                )
    return parsed


@lru_cache(maxsize=1024)
def expression_columns(expression: str) -> tuple[str, ...]:
    """The columns that a piece of Python reads."""
    # formulaic's own list misses the columns inside stateful transforms such as bs(z).
    source = re.sub(r"`([^`]*)`", lambda match: f"Q({match[1]!r})", expression)

    def walk(node: ast.AST) -> list[str]:
        match node:
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
                return [name]
            case ast.Call(func=ast.Name(id="C"), args=[column, *_]):
                return walk(column)
            case ast.Call(func=ast.Attribute(value=column, attr="astype")):
                return walk(column)
            case ast.Attribute(value=ast.Name(id="np")):
                return []
            case ast.Call(func=ast.Name()):
                return [name for child in [*node.args, *node.keywords] for name in walk(child)]
            case ast.Name(id=name):
                return [name]
        return [name for child in ast.iter_child_nodes(node) for name in walk(child)]

    return unique(walk(ast.parse(source.strip(), mode="eval")))
