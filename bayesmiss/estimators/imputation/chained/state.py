"""The data as the chain has filled them, and each column's predictors."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from bayesmiss.estimators.completed import Analysis
from bayesmiss.estimators.imputation.chained.columns import ChainColumn
from bayesmiss.numerics.linalg import Array, consecutive_slices


@dataclass(frozen=True, eq=False)
class Predictors:
    """What one column is imputed from."""

    names: Sequence[str]  # the columns that enter whole, with their curves
    loadings: Array | None = None  # (components, the state's linear terms), if it was screened
    shrunk: Array | None = None  # the places of more linear terms, which share a learnt penalty


class State:
    def __init__(
        self, columns: Sequence[ChainColumn], weights: Array, analysis: Analysis | None
    ) -> None:
        """Until it is filled, a gap holds the median, and its predictors are 0."""
        self.columns, self.weights, self.analysis = columns, weights, analysis
        self.filled: dict[str, Array] = {}
        linear = []
        self._curves: dict[str, Array] = {}
        for column in columns:
            values = np.where(column.gaps, column.support[len(column.support) // 2], column.values)
            linear.append(column.linear(values) * ~column.gaps)
            self._curves[column.name] = column.curves(values)
            if column.gaps.any():
                self.filled[column.name] = values
        self.linear = np.concatenate(linear)  # (terms, rows)
        places = consecutive_slices([len(block) for block in linear])
        self._places = {column.name: place for column, place in zip(columns, places, strict=True)}

    def terms_of(self, names: Iterable[str]) -> Array:
        """The places of these columns in ``linear``."""
        places = [self._places[name] for name in names]
        return np.array([k for place in places for k in range(place.start, place.stop)], dtype=int)

    def linear_of(self, name: str, rows: Array) -> Array:
        return self.linear[self._places[name]].take(rows, axis=1)

    def curves_of(self, name: str, rows: Array) -> Array:
        return self._curves[name].take(rows, axis=1)

    def fill(self, column: ChainColumn, rows: Array, values: Array) -> None:
        self.filled[column.name][rows] = values
        self.linear[self._places[column.name], rows] = column.linear(values)
        self._curves[column.name][:, rows] = column.curves(values)
        if self.analysis is not None:
            self.analysis.update(column.name, self.filled, rows)

    def n_cuts(self, column: ChainColumn) -> int:
        """Between the levels of a column that is shifted on its log odds; 0 for any other."""
        problem = None if self.analysis is None else self.analysis.problem
        is_ordinal = (
            problem and problem.distribution.is_ordinal and column.name == problem.outcome.column
        )
        return len(column.support) - 1 if is_ordinal or len(column.support) == 2 else 0

    def main_effects(self, others: Predictors, rows: Array) -> Array:
        """A constant, the columns as they stand, and any components."""
        blocks = [self.linear_of(name, rows) for name in others.names]
        if others.loadings is not None and len(others.loadings):
            blocks.append(others.loadings @ self.linear.take(rows, axis=1))
        return np.concatenate([np.ones((1, len(rows))), *blocks])

    def predictors(self, name: str, others: Predictors, rows: Array) -> dict[str, Array]:
        """For one column, by kind: linear, shrunk, the outcome's curves and the other curves."""
        items = () if self.analysis is None else self.analysis.items
        linear = [self.main_effects(others, rows), *self._from_formula(name, rows)]
        curves: dict[str, list[Array]] = {"outcome curve": [], "curve": []}
        for other in others.names:
            kind = "outcome curve" if other in items else "curve"
            curves[kind].append(self.curves_of(other, rows))
        shrunk = []
        if others.shrunk is not None:
            shrunk.append(self.linear.take(rows, axis=1)[others.shrunk])
        found = {"linear": linear, "shrunk": shrunk, **curves}
        return {kind: np.concatenate(blocks) for kind, blocks in found.items() if blocks}

    def _from_formula(self, name: str, rows: Array) -> list[Array]:
        """Its products and transforms that lack the column, and the outcome times its partners."""
        if (analysis := self.analysis) is None:
            return []
        model_matrix = analysis.problem.outcome.model_matrix
        blocks = [
            analysis.x[j, rows][None]
            for j in model_matrix.derived
            if name not in model_matrix.sources[j]
        ]
        if name in analysis.items:
            return blocks
        y = analysis.y[rows] / analysis.y_spread
        if analysis.problem.outcome.column not in analysis.items:
            blocks.append(y[None])
        partners = {other for source in model_matrix.sources if name in source for other in source}
        ordered = [other for other in self._places if other in partners - {name}]
        return blocks + [y * self.linear_of(other, rows) for other in ordered]
