"""Fewer predictors for a column's imputation model, where they are many for its observed rows.

Every coefficient that is estimated and drawn adds noise to the imputations, and that noise pulls
the formula's slopes towards 0. So many auxiliaries enter as their principal components, and by
double selection (Belloni, Chernozhukov and Hansen, 2014): a column is kept if it predicts either
the value or its being missing. The choice reads only observed values, and no random number.
"""

from collections.abc import Collection, Sequence
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from bayesmiss.estimators.imputation.chained.columns import ChainColumn, normal_scores
from bayesmiss.estimators.imputation.chained.selection import ForwardSelection, select
from bayesmiss.estimators.imputation.chained.state import PredictorSet, State
from bayesmiss.formulas.terms import unique
from bayesmiss.numerics.linalg import Array

_NEVER_SCREENED = 5  # linear terms
_MOST_UNSCREENED = 50  # these two limits bound the time and the memory
_MOST_SHRUNK = 250
_ROWS_PER_TERM_WITHOUT_FORMULA = 10
_ROWS_PER_CHOICE = 20
_FEWEST_CHOICES = 3
_MISSING_PER_CHOICE = 3


class Screen:
    """Use it before ``state`` is filled, while each missing value stands at its column's mean."""

    def __init__(self, state: State, optional: Collection[str]) -> None:
        """``optional`` are the columns that may be left out of another's model."""
        self._state = state
        self._names = frozenset(optional)
        self._selections: dict[tuple[str, frozenset[str], bytes], ForwardSelection] = {}

    def predictors(self, column: ChainColumn, rows: Array, others: Sequence[str]) -> PredictorSet:
        """Of ``others``, those that impute ``column`` in ``rows``."""
        state = self._state
        size = self._size(column, rows)
        offered = self._names.intersection(others)
        if len(state.terms_of(offered)) <= self._most_unscreened(size):
            return PredictorSet(others)

        pool = [name for name in self._ordered if name in offered]
        given = self._given(offered, size, column.name)
        by_value = self._by_value(column, rows, offered)
        most = min(_most_chosen(size), int(column.missing[rows].sum()) // _MISSING_PER_CHOICE)
        by_missing = select(state, pool, given, rows, 1.0 * column.missing[None, rows], most)
        chosen = list(unique([*by_value.chosen, *by_missing.chosen]))
        if state.formula is None:
            for name in self._in_models_with(column, rows, by_value.chosen):
                has_room = len(state.terms_of([*chosen, name])) <= 2 * _most_chosen(size)
                if has_room and name in offered and name not in chosen:
                    chosen.append(name)

        rest = state.terms_of([name for name in pool if name not in chosen])
        loadings = given.loadings
        assert loadings is not None
        if by_missing.rest_predicts:
            loadings = np.vstack([loadings, self._propensity(by_missing, rest, rows)])
        shrunk = None
        if by_value.rest_predicts and 0 < len(rest) <= min(_MOST_SHRUNK, size):
            shrunk = rest
        required = [name for name in others if name not in offered]
        return PredictorSet([*required, *chosen], loadings, shrunk)

    def _size(self, column: ChainColumn, rows: Array) -> float:
        """Kish's effective number of the rows in which it is observed."""
        weights = self._state.weights[rows[~column.missing[rows]]]
        return float(weights.sum() ** 2 / (weights @ weights))

    def _by_value(
        self, column: ChainColumn, rows: Array, offered: frozenset[str]
    ) -> ForwardSelection:
        key = column.name, offered, rows.tobytes()
        if key not in self._selections:
            observed = rows[~column.missing[rows]]
            size = self._size(column, rows)
            self._selections[key] = select(
                self._state,
                [name for name in self._ordered if name in offered],
                self._given(offered, size, column.name),
                observed,
                _response(column, observed),
                _most_chosen(size),
            )
        return self._selections[key]

    def _in_models_with(self, column: ChainColumn, rows: Array, chosen: Sequence[str]) -> list[str]:
        """The columns that this one predicts, and then the other predictors of its neighbours.

        With no formula, any column may be the user's outcome. A covariate must be imputed from
        that outcome's other covariates too, though each adds too little to be chosen by a test.
        """
        chosen_for = {
            name: self._by_value(other, rows, self._names - {name}).chosen
            for name, other in self._ordered.items()
        }
        predicted = [name for name, own in chosen_for.items() if column.name in own]
        neighbours = unique([*chosen, *predicted])
        return [*predicted, *(name for each in neighbours for name in chosen_for[each])]

    def _given(self, offered: frozenset[str], size: float, name: str) -> PredictorSet:
        """What enters untested: the columns that are not optional, and the components."""
        state = self._state
        required = [c.name for c in state.columns if c.name not in self._names | {name}]
        loadings = self._loadings[: _most_chosen(size)].copy()
        loadings[:, state.terms_of(self._names - offered)] = 0
        return PredictorSet(required, loadings)

    def _most_unscreened(self, size: float) -> float:
        """The bias, in standard errors, grows as the number of terms over the root of the rows."""
        most = max(np.sqrt(size) / 2, _NEVER_SCREENED)
        if self._state.formula is None:
            # Any column may be in the user's model, where leaving it out would cost more.
            most = max(most, size / _ROWS_PER_TERM_WITHOUT_FORMULA)
        return float(min(most, _MOST_UNSCREENED))

    @cached_property
    def _ordered(self) -> dict[str, ChainColumn]:
        """The optional columns by their ranks, which names, units and order do not change."""
        columns = [column for column in self._state.columns if column.name in self._names]
        columns.sort(key=lambda column: np.argsort(column.values, kind="stable").tobytes())
        return {column.name: column for column in columns}

    @cached_property
    def _whitener(self) -> Array:
        """From the state's linear terms to the optional ones, orthonormal within each column.

        A category's indicators would otherwise make components that depend on its first level.
        """
        linear = self._state.linear
        blocks = []
        for name in self._ordered:
            own = linear[self._state.terms_of([name])]
            square = own @ own.T / own.shape[1] + 1e-9 * np.eye(len(own))
            blocks.append(np.linalg.inv(np.linalg.cholesky(square)))
        terms = self._state.terms_of(self._ordered)
        whitener = np.zeros((len(terms), len(linear)))
        whitener[:, terms] = block_diag(*blocks)
        return whitener

    @cached_property
    def _loadings(self) -> Array:
        """Of the principal components above the Marchenko-Pastur edge for noise, largest first."""
        x = self._whitener @ self._state.linear
        count, n = x.shape
        variances, vectors = np.linalg.eigh(x @ x.T / n)
        large = np.flatnonzero(variances > (1 + np.sqrt(count / n)) ** 2)[::-1]
        return (vectors[:, large] / np.sqrt(variances[large])).T @ self._whitener

    def _propensity(self, selection: ForwardSelection, rest: Array, rows: Array) -> Array:
        """The loadings of the direction in which the rows that lack the value differ most.

        Adjusting for it removes the bias from many causes of which each is too weak to be chosen.
        """
        linear = self._state.linear[:, rows]
        whitener = self._whitener[self._whitener[:, rest].any(axis=1)]
        loadings = whitener.T @ (whitener @ (linear @ selection.residuals[0]))
        return loadings / max(np.std(loadings @ linear), 1e-12)


def _most_chosen(size: float) -> int:
    return max(int(size / _ROWS_PER_CHOICE), _FEWEST_CHOICES)


def _response(column: ChainColumn, rows: Array) -> Array:
    """Its normal scores, or an indicator for each level if they have no order."""
    _, level, counts = np.unique(column.values[rows], return_inverse=True, return_counts=True)
    if column.is_unordered:
        return np.eye(len(counts))[:, level]
    return normal_scores(counts)[None, level]
