"""A problem's data with the missing values filled in."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from bayesmiss.errors import ConvergenceError
from bayesmiss.formulas.model_matrix import ModelMatrix
from bayesmiss.numerics.linalg import Array
from bayesmiss.numerics.survival.risk_sets import RiskSets
from bayesmiss.problem.estimate import Imputed
from bayesmiss.problem.problem import Problem

ColumnValues = Mapping[str, Array]  # by column, as the problem's table has them


@dataclass(eq=False)
class FilledData:
    """The filled columns, and the formula's terms and outcome on the working scale."""

    problem: Problem
    columns: ColumnValues  # each incomplete column that has been filled, in every row
    x: Array  # (terms, rows)
    y: Array
    response: ModelMatrix | None  # that makes the outcome, if it is built from incomplete columns
    risk_sets: RiskSets | None = None  # if event times were imputed

    @classmethod
    def of(cls, problem: Problem) -> "FilledData":
        """With nothing filled yet."""
        outcome = problem.outcome
        response = None
        if problem.outcome_is_missing and outcome.column not in problem.parsed.response.columns:
            response = ModelMatrix.learn(problem.parsed.response, problem.table)
        return cls(problem, {}, outcome.x.T, outcome.v, response)

    @property
    def items(self) -> tuple[str, ...]:
        """The columns that make up the outcome."""
        if self.response is None:
            return self.problem.outcome_predictors
        return self.problem.parsed.response.columns

    @property
    def formula_columns(self) -> tuple[str, ...]:
        return (*self.items, *self.problem.covariates)

    @property
    def outcome_needs_sign(self) -> bool:
        """Whether the outcome is a transform, such as a logarithm, that no negative value has."""
        if self.response is None or len(self.items) > 1:
            return False
        (name,) = self.items
        below = np.full(1, -np.nanmax(np.abs(self.problem.table[name].values)))
        return not np.isfinite(self.response.at(np.zeros(1, dtype=int), {name: below})).all()

    def with_columns(self, columns: ColumnValues) -> "FilledData":
        """A copy with these whole columns. One may be the outcome as the formula writes it."""
        filled = replace(self, columns=columns, x=self.x.copy(), y=self.y.copy())
        for name in columns:
            filled.update(name, np.flatnonzero(np.isnan(self.problem.table[name].values)))
        return filled

    def with_imputation(self, imputed: Mapping[str, Imputed], k: int) -> "FilledData":
        """A copy with one of the imputations."""
        columns = {}
        for name, own in imputed.items():
            columns[name] = self.problem.table[name].values.copy()
            columns[name][own.rows] = own.values[k]
        return self.with_columns(columns)

    def update(self, name: str, rows: Array) -> None:
        """After a column of a copy has changed in some rows, recompute whatever holds it."""
        values = self.values_in(rows)
        for j, term in self.terms_at(name, rows, values):
            self.x[j, rows] = term
        if name in self.items or name == self.problem.outcome.column:
            self.y[rows] = self.problem.outcome.on_scale(self.outcome_at(rows, values))

    def values_in(self, rows: Array) -> dict[str, Array]:
        return {name: column[rows] for name, column in self.columns.items()}

    def terms_at(self, name: str, rows: Array, values: ColumnValues) -> Iterator[tuple[int, Array]]:
        """The terms that hold one column, with their places, at other values in some rows."""
        outcome = self.problem.outcome
        for j, term in outcome.model_matrix.columns_at(rows, values, [name]):
            yield j, (term - outcome.x_centre[j]) / outcome.x_scale[j]

    def outcome_at(self, rows: Array, values: ColumnValues) -> Array:
        """The outcome as the problem's table has it, from values of its items in some rows."""
        outcome = self.problem.outcome
        if self.response is None or outcome.column in values:
            return values[outcome.column]
        ((_, found),) = self.response.columns_at(rows, values, self.items)
        if not outcome.distribution.is_binary:
            return found
        event = np.flatnonzero(outcome.v == 1)[0]
        return (found == self.response.values[event, 0]).astype(float)

    def require_finite(self) -> None:
        if not (np.isfinite(self.x).all() and np.isfinite(self.y).all()):
            raise ConvergenceError("A term of the formula is undefined at some imputed values.")
