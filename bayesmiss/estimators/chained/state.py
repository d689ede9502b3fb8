"""The data as the chain has filled them, and each column's predictors."""

from collections.abc import Sequence

import numpy as np

from bayesmiss.estimators.chained.columns import ChainColumn
from bayesmiss.estimators.completed import Analysis
from bayesmiss.numerics.linalg import Array


class State:
    def __init__(
        self, columns: Sequence[ChainColumn], weights: Array, analysis: Analysis | None
    ) -> None:
        """Until it is filled, a gap holds the median, and its predictors are 0."""
        self.columns, self.weights, self.analysis = columns, weights, analysis
        self.filled: dict[str, Array] = {}
        self._linear: dict[str, Array] = {}
        self._curves: dict[str, Array] = {}
        for column in columns:
            values = np.where(column.gaps, column.support[len(column.support) // 2], column.values)
            self._linear[column.name] = column.linear(values) * ~column.gaps
            self._curves[column.name] = column.curves(values)
            if column.gaps.any():
                self.filled[column.name] = values

    def fill(self, column: ChainColumn, rows: Array, values: Array) -> None:
        self.filled[column.name][rows] = values
        self._linear[column.name][:, rows] = column.linear(values)
        self._curves[column.name][:, rows] = column.curves(values)
        if self.analysis is not None:
            self.analysis.update(column.name, self.filled, rows)

    def n_cuts(self, column: ChainColumn) -> int:
        """Between the levels of a column that is shifted on its log odds; 0 for any other."""
        problem = None if self.analysis is None else self.analysis.problem
        is_ordinal = problem and problem.law.is_ordinal and column.name == problem.outcome.column
        return len(column.support) - 1 if is_ordinal or len(column.support) == 2 else 0

    def main_effects(self, names: Sequence[str], rows: Array) -> Array:
        """A constant, and these columns as they stand."""
        blocks = [self._linear[name].take(rows, axis=1) for name in names]
        return np.concatenate([np.ones((1, len(rows))), *blocks])

    def predictors(self, name: str, others: Sequence[str], rows: Array) -> dict[str, Array]:
        """For one column, by kind: the linear ones, the outcome's curves and the other curves."""
        items = () if self.analysis is None else self.analysis.items
        linear = [self.main_effects(others, rows), *self._from_formula(name, rows)]
        curves: dict[str, list[Array]] = {"outcome curve": [], "curve": []}
        for other in others:
            kind = "outcome curve" if other in items else "curve"
            curves[kind].append(self._curves[other].take(rows, axis=1))
        found = {"linear": linear, **curves}
        return {kind: np.concatenate(blocks) for kind, blocks in found.items() if blocks}

    def _from_formula(self, name: str, rows: Array) -> list[Array]:
        """Its products and transforms that lack the column, and the outcome times its partners."""
        if (analysis := self.analysis) is None:
            return []
        design = analysis.problem.outcome.design
        blocks = [
            analysis.x[j, rows][None] for j in design.derived if name not in design.sources[j]
        ]
        if name in analysis.items:
            return blocks
        y = analysis.y[rows] / analysis.y_spread
        if analysis.problem.outcome.column not in analysis.items:
            blocks.append(y[None])
        partners = {other for source in design.sources if name in source for other in source}
        ordered = [other for other in self._linear if other in partners - {name}]
        return blocks + [y * self._linear[other].take(rows, axis=1) for other in ordered]
