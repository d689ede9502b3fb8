"""Marginal means: the fitted mean at each point of an average, with one column set."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from bayesmiss.errors import DataError
from bayesmiss.numerics.linalg import Array
from bayesmiss.problem.average import Average
from bayesmiss.problem.problem import Problem

_STEP = 1e-6


class MarginalMeans:
    """*Parameters* are the coefficients in the user's units, then the logs of any extras."""

    def __init__(self, problem: Problem, average: Average) -> None:
        assert problem.targets.means is not None
        self._means, self._average = problem.targets.means, average
        self._outcome = problem.outcome
        self._distribution = problem.solved_by or problem.distribution
        by = self._means.by
        # (points, groups)
        self._members = np.ones((len(average.rows), 1), dtype=bool)
        if by is not None:
            values = average.values.get(by, problem.table[by].values[average.rows])
            self._members = values[:, None] == np.array(self._means.groups)
        if not (average.mass @ self._members > 0).all():
            raise DataError(
                f"A level of '{by}' has no rows to average over. Merge it with another."
            )

    def estimate(self, parameters: Array) -> tuple[Array, Array, Array]:
        """The terms; their influence values at fixed parameters; and their slopes in those."""
        average, shares = self._average, self._shares(self._average.mass)
        fitted, slopes = [], []
        for x in self.designs():
            predictors = self._predictors(x, average.rows, parameters)
            fitted.append(self._distribution.means(predictors))
            by_eta, *by_extras = (self._slope(predictors, k) for k in range(len(predictors)))
            own = [np.einsum("pg,pc,pj->gcj", shares, by_eta, x, optimize=True)]
            slopes.append(
                np.concatenate([*own, *((shares.T @ e)[..., None] for e in by_extras)], axis=2)
            )
        at_points = np.stack(fitted, axis=2)
        cells = np.tensordot(shares.T, at_points, 1)
        values, jacobian = self._means.derived(cells.ravel())
        slope = np.stack(slopes, axis=2).reshape(cells.size, -1)
        return values, self.influence(at_points, cells) @ jacobian.T, jacobian @ slope

    def influence(self, at_points: Array, cells: Array) -> Array:
        """On the cells, from the means at the points: (points, levels, values of the column)."""
        average, found = self._average, []
        for members, own in zip(self._members.T, cells, strict=True):
            gaps = (at_points - own).reshape(len(members), -1) * members[:, None]
            found.append(average.influence(gaps) / (average.mass @ members))
        return np.hstack(found)

    def designs(self) -> Iterator[Array]:
        """For each value of the column, every term rebuilt at every point."""
        average, column = self._average, self._means.column
        for value in self._means.at:
            own = {} if column is None else {column: np.full(len(average.rows), value)}
            yield self._outcome.model_matrix.at(average.rows, {**average.values, **own})

    def at_points(self, designs: Sequence[Array], points: Array, parameters: Array) -> Array:
        rows = self._average.rows[points]
        means = [
            self._distribution.means(self._predictors(x[points], rows, parameters)) for x in designs
        ]
        return np.stack(means, axis=2)

    def cells(self, at_points: Array, points: Array, mass: Array) -> Array:
        return np.tensordot(self._shares(mass, points).T, at_points, 1)

    def _shares(self, mass: Array, points: Array | slice = slice(None)) -> Array:
        own = self._members[points] * mass[:, None]
        return own / own.sum(axis=0)

    def _predictors(self, x: Array, rows: Array, parameters: Array) -> list[Array]:
        coefficients, extras = np.split(parameters, [x.shape[1]])
        return [x @ coefficients + self._outcome.offset_in(rows), *extras]

    def _slope(self, predictors: list[Array], k: int) -> Array:
        if self._distribution.is_canonical:
            return self._distribution.mean_slope(self._distribution.means(predictors))
        up, down = (
            [p + step * (j == k) for j, p in enumerate(predictors)] for step in (_STEP, -_STEP)
        )
        return (self._distribution.means(up) - self._distribution.means(down)) / (2 * _STEP)


def plain_average(problem: Problem, filled: Mapping[str, Array]) -> Average:
    """Over the rows as they stand, or as one imputation has ``filled`` them."""
    means = problem.targets.means
    assert means is not None
    rows = np.flatnonzero(problem.complete) if means.over_complete else np.arange(problem.n)
    return Average.of_rows(problem.weights, rows, filled)
