"""A formula's right-hand side as an array, at any rows and with any column replaced."""

import math
import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Term

from bayesmiss.data.limits import MAX_CELLS, MAX_COLUMNS
from bayesmiss.data.table import Table
from bayesmiss.errors import DataError, SpecificationError, quoted
from bayesmiss.model.arithmetic import Arithmetic
from bayesmiss.model.formula import Terms, factor_columns, is_lookup
from bayesmiss.numerics.linalg import Array


@dataclass(frozen=True, eq=False)
class Design:
    """A model matrix that remembers how it was made."""

    terms: Terms
    names: tuple[str, ...]
    sources: tuple[frozenset[str], ...]  # for each column of the matrix, the data it reads
    matrix: Array  # NaN where an entry needs a missing value
    table: Table
    spec: Any  # formulaic's, or an Arithmetic

    @classmethod
    def learn(cls, terms: Terms, table: Table) -> "Design":
        """Fix the levels, centres and knots of the terms, and evaluate them at every row."""
        _require_modest(terms, table)
        values = {name: table[name].values for name in terms.columns}
        gaps = {name: np.isnan(column) for name, column in values.items()}
        size = len(next(iter(table.values())).values)
        spec: Any = Arithmetic.of(terms, table)
        if spec is None:
            spec, matrix, sources = _by_formulaic(terms, table, gaps, size)
            names = tuple(spec.column_names)
        else:
            matrix, names, sources = np.empty((size, len(spec.names))), spec.names, spec.sources
            for j in range(len(names)):
                matrix[:, j] = spec.column(j, values)
        for j, source in enumerate(sources):
            unknown = np.any([np.zeros(size, bool), *(gaps[name] for name in source)], axis=0)
            bad = ~np.isfinite(matrix[:, j]) & ~unknown
            if bad.any():
                raise DataError(
                    f"The term '{names[j]}' is infinite or undefined in {bad.sum()} "
                    f"row(s). Check {quoted(sorted(source))} for values, such as zeros under a "
                    "logarithm, that the term cannot take."
                )
            matrix[unknown, j] = np.nan
        design = cls(terms, names, sources, matrix, table, spec)
        design._require_rowwise(design.reads([name for name in gaps if gaps[name].any()]))
        return design

    def reads(self, columns: Collection[str]) -> Array:
        """Mask of the matrix's columns that depend on any of the given data columns."""
        return np.array([not source.isdisjoint(columns) for source in self.sources], dtype=bool)

    def at(self, rows: Array, replaced: Mapping[str, Array]) -> Array:
        """The matrix at ``rows`` (positions), with some data columns given new values.

        New values of shape (any, rows) give a result of shape (any, rows, terms). A term that is
        undefined at a new value comes back as NaN or infinity.
        """
        replaced = {name: v for name, v in replaced.items() if name in self.terms.columns}
        shape = np.broadcast_shapes(rows.shape, *(v.shape for v in replaced.values()))
        changed, matrix = self.reads(replaced), np.empty((*shape, len(self.names)))
        if isinstance(self.spec, Arithmetic):
            matrix[...] = self.matrix[rows]
            read = frozenset().union(*compress(self.sources, changed))
            values = {n: replaced[n] if n in replaced else self.table[n].values[rows] for n in read}
            for j in np.flatnonzero(changed).tolist():
                matrix[..., j] = self.spec.column(j, values)
            return matrix
        self._require_rowwise(changed)
        if (unit := self._at_one(frozenset(replaced))) is None:
            flat = {name: np.broadcast_to(v, shape).ravel() for name, v in replaced.items()}
            again = self._recompute(np.broadcast_to(rows, shape).ravel(), flat)
            matrix[...] = self.matrix[rows]
            matrix[..., changed] = again.reshape(matrix.shape)[..., changed]
            return matrix
        matrix[...] = unit[rows]
        for name, new in replaced.items():
            for j in np.flatnonzero(self.reads([name])).tolist():
                matrix[..., j] *= new
        return matrix

    def take(self, rows: Array) -> "Design":
        """The same terms on other rows."""
        table = {name: column.take(rows) for name, column in self.table.items()}
        return replace(self, matrix=self.matrix[rows], table=table)

    def _at_one(self, names: frozenset[str]) -> Array | None:
        """The matrix with these columns set to 1, if they only ever multiply the rest."""
        if names not in self._units:
            plain = all(
                is_lookup(factor) and self.table[factor.expr].levels is None
                for factor in self.terms.factors
                if names.intersection(factor_columns(factor))
            )
            changed, unit = self.reads(names), self.matrix if plain else None
            if plain and changed.any():
                values = {name: self.table[name].values for name in self.terms.columns}
                gaps = {name: np.isnan(v) for name, v in values.items() if name not in names}
                filled = {
                    n: np.where(gap, np.nanmax(values[n]), values[n]) for n, gap in gaps.items()
                }
                filled |= {name: np.ones(len(self.matrix)) for name in names}
                unit = np.where(
                    changed, self._recompute(np.arange(len(self.matrix)), filled), self.matrix
                )
                for name, gap in gaps.items():
                    unit[np.ix_(gap, self.reads([name]))] = np.nan
            self._units[names] = unit
        return self._units[names]

    @cached_property
    def _units(self) -> dict[frozenset[str], Array | None]:
        return {}

    def _recompute(self, rows: Array, replaced: Mapping[str, Array]) -> Array:
        values = {
            name: replaced[name] if name in replaced else self.table[name].values[rows]
            for name in self.terms.columns
        }
        return np.asarray(_evaluate(self.spec, self.table, values, len(rows)), dtype=float)

    @cached_property
    def _not_rowwise(self) -> Array:
        """Mask of the columns whose value in one row depends on the other rows."""
        rows = np.flatnonzero(np.isfinite(self.matrix).all(axis=1))
        differs = np.zeros(len(self.names), dtype=bool)
        if len(rows) and any("(" in factor.expr for factor in self.terms.factors):
            for probe in (rows[:1], rows[::-2][:50]):
                again = self._recompute(probe, {})
                slack = 1e-9 * np.abs(self.matrix[rows]).max(axis=0)
                differs |= ~(np.abs(again - self.matrix[probe]) <= slack).all(axis=0)
        return differs

    def _require_rowwise(self, needed: Array) -> None:
        if isinstance(self.spec, Arithmetic) or not needed.any():
            return
        if (bad := needed & self._not_rowwise).any():
            raise SpecificationError(
                f"The term '{self.names[int(bad.argmax())]}' uses a summary of a whole column, "
                "so it cannot be recomputed at other values. Use center() or scale(), or write "
                "the number into the formula."
            )


def _by_formulaic(
    terms: Terms, table: Table, gaps: Mapping[str, Array], size: int
) -> tuple[Any, Array, tuple[frozenset[str], ...]]:
    values = {name: table[name].values for name in terms.columns}
    # formulaic would drop a row with a gap, or code the gap as the reference level.
    filled = {name: np.where(gaps[name], np.nanmax(v), v) for name, v in values.items()}
    result = _evaluate(_new_spec(terms), table, filled, size)
    gappy = [f for f in terms.factors if any(gaps[name].any() for name in factor_columns(f))]
    if gappy and result.model_spec.transform_state:
        # center(u) and the like must learn from the values that were seen, not the filler.
        part = Terms(tuple(Term([factor]) for factor in dict.fromkeys(gappy)))
        seen = ~np.any([gaps[name] for name in part.columns], axis=0)
        known = {name: values[name][seen] for name in part.columns}
        learnt = _evaluate(_new_spec(part), table, known, int(seen.sum()))
        state = learnt.model_spec.transform_state
        result = _evaluate(_new_spec(terms, transform_state=state), table, filled, size)
    spec = result.model_spec
    sources = (frozenset(Terms((e.term,)).columns) for e in spec.structure for _ in e.columns)
    return spec, np.array(result, dtype=float), tuple(sources)


def _require_modest(terms: Terms, table: Table) -> None:
    """Refuse a huge matrix before it is made."""

    def levels(factor: Any) -> int:
        columns = [table[name] for name in factor_columns(factor)]
        if factor.expr.startswith("C(") and Terms((Term([factor]),)).categories:
            return len(np.unique(columns[0].values))
        return len(columns[0].levels or "1") if is_lookup(factor) else 1

    widths = {term: math.prod(max(levels(f) - 1, 1) for f in term.factors) for term in terms.terms}
    width, rows = sum(widths.values()), len(next(iter(table.values())).values)
    if width > MAX_COLUMNS or width * rows > MAX_CELLS:
        widest = max(widths, key=lambda term: widths[term])
        raise DataError(
            f"The model would have {width:,} columns for {rows:,} rows, {widths[widest]:,} of them "
            f"from '{widest}'. The limits are {MAX_COLUMNS:,} columns and {MAX_CELLS:,} cells. "
            "Leave out an identifier (it may belong in cluster=), or merge levels."
        )


def _new_spec(terms: Terms, **state: Any) -> Any:
    return ModelSpec(formula=terms.for_formulaic(), na_action="ignore", output="numpy", **state)


def _evaluate(spec: Any, table: Table, values: Mapping[str, Array], size: int) -> Any:
    decoded = {name: table[name].decoded(column) for name, column in values.items()}
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            # A level that formulaic has not met would be coded as the reference level.
            warnings.simplefilter("error", DataMismatchWarning)
            return spec.get_model_matrix(pd.DataFrame(decoded, index=range(size)), context={})
    except (FormulaicError, DataMismatchWarning, ValueError, TypeError) as error:
        remedy = "Check the functions in it, and the types of their columns."
        if "bs(" in str(error):
            remedy = "A spline of an incomplete column needs bs(..., extrapolation='extend')."
        raise SpecificationError(
            f"The formula's terms '{spec.formula}' cannot be evaluated: "
            f"{str(error).splitlines()[0].rstrip('.')}. {remedy}"
        ) from None
