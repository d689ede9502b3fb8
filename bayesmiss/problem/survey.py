"""Sampling weights, cluster labels and an offset: the columns that say how rows were gathered."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesmiss.data.table import Table, make_table
from bayesmiss.errors import DataError, SpecificationError
from bayesmiss.families.family import Family
from bayesmiss.formulas.expression import Expression
from bayesmiss.formulas.names import as_expression
from bayesmiss.formulas.terms import require_columns
from bayesmiss.numerics.linalg import Array


@dataclass(frozen=True)
class Survey:
    weights: str | None = None
    cluster: str | None = None
    offset: str | None = None  # a column, or an expression such as np.log(years)

    def offset_columns(self, frame: pd.DataFrame, family: Family) -> tuple[str, ...]:
        if self.offset is None:
            return ()
        if not family.law.is_count:
            raise SpecificationError(
                f"offset= is the log exposure of a count, and the family is '{family}'. "
                "Leave it out."
            )
        names = self._offset(frame).columns
        require_columns(names, frame.columns, "offset=")
        return names

    def row_columns(self, frame: pd.DataFrame) -> tuple[str, ...]:
        for keyword in ("weights", "cluster"):
            require_columns(filter(None, [getattr(self, keyword)]), frame.columns, f"{keyword}=")
        return tuple(filter(None, [self.weights, self.cluster]))

    def raw_weights(self, frame: pd.DataFrame) -> Array:
        if self.weights is None:
            return np.ones(len(frame))
        column = make_table(frame, [self.weights], ())[self.weights]
        if column.levels is not None or (column.values < 0).any() or not (column.values > 0).any():
            raise DataError(
                f"The weights '{self.weights}' must be numbers from 0 up, not all 0. Correct the "
                "column, or set the bad cells to NaN."
            )
        return column.values

    def cluster_codes(self, frame: pd.DataFrame) -> Array | None:
        if self.cluster is None:
            return None
        try:
            codes = pd.factorize(frame[self.cluster])[0]
        except TypeError:
            codes = pd.factorize(frame[self.cluster].map(repr))[0]
        if codes.max() < 1:
            raise DataError(
                f"'{self.cluster}' puts every row in one cluster, so no standard error can be "
                "estimated. Name a finer grouping, or leave out cluster=."
            )
        return codes

    def offsets(self, frame: pd.DataFrame, table: Table) -> Array:
        expression = self._offset(frame)
        if any(table[name].levels is not None for name in expression.columns):
            raise DataError(f"The offset '{self.offset}' is text or a category. Make it numbers.")
        values = expression.on(table)(np.arange(len(frame)), {})
        if np.isnan(values).any():
            raise DataError(
                f"The offset '{self.offset}' uses an incomplete column. Use a complete one."
            )
        if np.ptp(values) > 30:
            raise DataError(
                f"The offset '{self.offset}' runs from {values.min():.4g} to {values.max():.4g}, "
                "so it cannot be the logarithm of an exposure. If it is the exposure itself, "
                "pass "
                f"offset='np.log({as_expression(str(self.offset))})'."
            )
        return values

    def _offset(self, frame: pd.DataFrame) -> Expression:
        text = str(self.offset)
        return Expression.parse(as_expression(text) if text in frame.columns else text, "offset")
