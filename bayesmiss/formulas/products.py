"""A model matrix's columns as products of its factors, so that a few can be recomputed alone.

formulaic would rebuild the whole matrix for every new value of one column.
"""

import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, product
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Term

from bayesmiss.data.table import Table
from bayesmiss.errors import SpecificationError
from bayesmiss.formulas.arithmetic import evaluated, is_arithmetic
from bayesmiss.formulas.functions import FUNCTIONS
from bayesmiss.formulas.names import readable, stand_in
from bayesmiss.formulas.terms import CONSTANT, Terms, factor_columns, is_constant, is_lookup
from bayesmiss.numerics.linalg import Array


@dataclass(frozen=True, eq=False)
class Coding:
    """One factor of a term, such as ``u``, ``C(g)`` or ``bs(w, df=4)``, as some columns."""

    factor: Any
    reduced: bool  # whether a column is left out, because the constant spans it
    table: Table
    learnt: Any = None  # formulaic's spec of the whole matrix, with its levels, centres and knots

    @cached_property
    def reads(self) -> tuple[str, ...]:
        return factor_columns(self.factor)

    def __call__(self, values: Mapping[str, Array]) -> list[Array]:
        """Its columns, in the shape to which the values that it reads broadcast."""
        if self._is_arithmetic:
            return [evaluated(self.factor, values)]
        if len(self.reads) == 1:
            observed, coded = self._at_observed_values
            own = values[self.reads[0]]
            places = np.minimum(np.searchsorted(observed, own), len(observed) - 1)
            if (observed[places] == own).all():
                return [column[places] for column in coded]
        arrays = np.broadcast_arrays(*(values[name] for name in self.reads))
        flat = {name: array.ravel() for name, array in zip(self.reads, arrays, strict=True)}
        return [column.reshape(arrays[0].shape) for column in self._by_formulaic(flat)]

    @cached_property
    def _is_arithmetic(self) -> bool:
        return is_arithmetic(self.factor, self.table)

    @cached_property
    def _at_observed_values(self) -> tuple[Array, Array]:
        column = self.table[self.reads[0]]
        observed = np.unique(column.values[~np.isnan(column.values)])
        if is_lookup(self.factor) and column.levels is not None:
            return observed, np.eye(len(column.levels))[int(self.reduced) :, observed.astype(int)]
        return observed, self._by_formulaic({self.reads[0]: observed})

    def _by_formulaic(self, values: Mapping[str, Array]) -> Array:
        missing = np.any([np.isnan(column) for column in values.values()], axis=0)
        # formulaic would code a missing value as the reference level.
        filled = {
            name: np.where(missing, np.nanmax(self.table[name].values), column)
            for name, column in values.items()
        }
        terms = (Term([CONSTANT]), Term([self.factor])) if self.reduced else (Term([self.factor]),)
        state = {key: getattr(self.learnt, key) for key in ("transform_state", "encoder_state")}
        matrix = evaluate(new_spec(Terms(terms), **state), self.table, filled, len(missing))
        return np.where(missing, np.nan, np.array(matrix, dtype=float).T[int(self.reduced) :])


@dataclass(frozen=True, eq=False)
class Product:
    """One term of a formula: a run of the model matrix's columns."""

    places: range
    parts: tuple[tuple[float, tuple[Coding, ...]], ...]  # each a number times some factors

    @property
    def factors(self) -> list[Any]:
        return [coding.factor for _, codings in self.parts for coding in codings]

    def columns(self, coded: Callable[[Coding], list[Array]]) -> Iterator[tuple[int, Any]]:
        """Each column with its place in the model matrix."""
        found = []
        for scale, codings in self.parts:
            # The first factor's levels change fastest.
            for chosen in product(*map(coded, reversed(codings))):
                column: Any = scale
                for each in reversed(chosen):
                    column = column * each
                found.append(column)
        return zip(self.places, found, strict=True)


def arithmetic_products(terms: Terms, table: Table) -> tuple[Product, ...] | None:
    """One column for each term, in formulaic's order; None unless all are plain arithmetic."""
    ordered = sorted(terms.terms, key=lambda term: term.degree)
    factors = [[f for f in term.factors if not is_constant(f)] for term in ordered]
    distinct = {frozenset((f.expr, is_lookup(f)) for f in own) for own in factors}
    if len(distinct) < len(factors) or not all(is_arithmetic(f, table) for f in chain(*factors)):
        return None
    return tuple(
        Product(range(j, j + 1), ((1.0, tuple(Coding(f, False, table) for f in own)),))
        for j, own in enumerate(factors)
    )


def formulaic_products(terms: Terms, spec: Any, table: Table) -> tuple[Product, ...]:
    codings: dict[tuple[str, bool], Coding] = {}

    def coding(scoped: Any) -> Coding:
        new = Coding(terms.own_factor(scoped.factor.factor), scoped.reduced, table, spec)
        return codings.setdefault((scoped.factor.factor.expr, new.reduced), new)

    found = []
    first = 0
    for entry in spec.structure:
        parts = tuple((part.scale, tuple(map(coding, part.factors))) for part in entry.scoped_terms)
        found.append(Product(range(first, first + len(entry.columns)), parts))
        first += len(entry.columns)
    return tuple(found)


def new_spec(terms: Terms, **state: Any) -> Any:
    return ModelSpec(formula=terms.for_formulaic(), na_action="ignore", output="numpy", **state)


def evaluate(spec: Any, table: Table, values: Mapping[str, Array], size: int) -> Any:
    decoded = {stand_in(name): table[name].decoded(column) for name, column in values.items()}
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            # A level that formulaic has not met would be coded as the reference level.
            warnings.simplefilter("error", DataMismatchWarning)
            return spec.get_model_matrix(
                pd.DataFrame(decoded, index=range(size)), context=FUNCTIONS
            )
    except (FormulaicError, DataMismatchWarning, ValueError, TypeError) as error:
        remedy = "Check the functions in it, and the types of their columns."
        if re.search(r"'r(and|or)_'|bitwise_", str(error)):
            remedy = "Put each comparison in brackets, as in I((a == 1) & (b > 2))."
        if "bs(" in str(error):
            remedy = "A spline of an incomplete column needs bs(..., extrapolation='extend')."
        if re.search(r"xor|for \^", str(error)):
            remedy = "A power is written a**b."
        if "Unordered Categoricals" in str(error):
            remedy = "To compare levels, make the column pd.Categorical(..., ordered=True)."
        cause = f"'{spec.formula}' cannot be evaluated: {str(error).splitlines()[0].rstrip('.')}"
        cause = readable(cause).replace("_counted", "")
        raise SpecificationError(f"The formula's terms {cause}. {remedy}") from None
