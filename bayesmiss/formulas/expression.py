"""One arithmetic expression in the data's columns, such as ``1 - y + 0.3*u``."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bayesmiss.data.table import Table
from bayesmiss.errors import SpecificationError
from bayesmiss.formulas.allowed import NotAllowedError
from bayesmiss.formulas.model_matrix import ModelMatrix
from bayesmiss.formulas.names import as_expression
from bayesmiss.formulas.terms import Terms, parse_predictors
from bayesmiss.numerics.linalg import Array


@dataclass(frozen=True, eq=False)
class Expression:
    """Unlike a formula's right-hand side, its signs and numbers mean what they do in Python."""

    text: str
    keyword: str
    value: Terms | float

    @classmethod
    def parse(cls, text: object, keyword: str) -> "Expression":
        if isinstance(text, bool) or not isinstance(text, str | int | float):
            raise SpecificationError(
                f"{keyword}= takes an expression such as '1 - 0.5*y', not {text!r}."
            )
        try:
            if np.isfinite(float(text)):
                return cls(str(text), keyword, float(text))
        except ValueError:
            pass
        try:
            # The sum turns a comparison into a number, which formulaic would take for a category.
            return cls(str(text), keyword, parse_predictors(f"0 + I(0.0 + ({text}))", keyword))
        except NotAllowedError as error:
            raise NotAllowedError(f"{keyword}={text!r} cannot be used. {error}") from None
        except SpecificationError:
            raise SpecificationError(
                f"{keyword}={text!r} cannot be read. Write a number, or arithmetic in the data's "
                "columns such as '1 - 0.5*y', with backticks round a name that has spaces."
            ) from None

    @property
    def columns(self) -> tuple[str, ...]:
        return self.value.columns if isinstance(self.value, Terms) else ()

    def reading(self, label: str) -> "Expression":
        """The same, with a transformed outcome looked up as a column instead of computed."""
        if not isinstance(self.value, Terms) or "(" not in label or label in self.columns:
            return self
        source = self.value.factors[0].expr.replace(label, as_expression(label))
        return Expression(self.text, self.keyword, parse_predictors(f"0 + {source}", self.keyword))

    def on(self, table: Table) -> "Evaluator":
        value = self.value
        return Evaluator(ModelMatrix.learn(value, table) if isinstance(value, Terms) else value)


@dataclass(frozen=True, eq=False)
class Evaluator:
    """An expression that has met its data."""

    _value: ModelMatrix | float

    def __call__(self, rows: Array, replaced: Mapping[str, Array]) -> Array:
        """The values at some rows, with some columns given new values."""
        if isinstance(self._value, ModelMatrix):
            return self._value.at(rows, replaced)[:, 0]
        return np.full(len(rows), self._value)
