"""One arithmetic expression in the data's columns, such as ``1 - y + 0.3*u``."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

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
        with suppress(ValueError):
            if np.isfinite(float(text)):
                return cls(str(text), keyword, float(text))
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

    def on(self, table: Table) -> Callable[[Array, Mapping[str, Array]], Array]:
        """A function that gives the values at some rows, with some columns given new values."""
        if isinstance(self.value, Terms):
            return partial(_values, ModelMatrix.learn(self.value, table))
        return partial(_values, self.value)


def _values(value: ModelMatrix | float, rows: Array, replaced: Mapping[str, Array]) -> Array:
    if isinstance(value, ModelMatrix):
        return value.at(rows, replaced)[:, 0]
    return np.full(len(rows), value)
