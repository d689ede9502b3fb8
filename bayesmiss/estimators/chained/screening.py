"""Fewer predictors for a column's imputation model, where they are many for its observed rows.

Every coefficient that is estimated and drawn adds noise to the imputations, and that noise pulls
the formula's slopes towards 0. So many auxiliaries enter as their principal components, and by
double selection (Belloni, Chernozhukov and Hansen, 2014): a column is kept if it predicts either
the value or its being missing. The choice reads only observed values, and no random number.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag
from scipy.special import chdtrc

from bayesmiss.estimators.chained.columns import ChainColumn, normal_scores
from bayesmiss.estimators.chained.state import Predictors, State
from bayesmiss.numerics.linalg import Array

_MOST_UNSCREENED = 50  # linear terms; these two limits bound the time and the memory
_MOST_SHRUNK = 250
_ROWS_PER_TERM_WITHOUT_FORMULA = 10
_ROWS_PER_CHOICE = 20
_FEWEST_CHOICES = 3
_FALSE_CHOICES = 0.25  # expected among columns of noise; about |z| > sqrt(2 log p)
_JOINT_LEVEL = 0.05


class Screen:
    """Use it before ``state`` is filled, while each missing value stands at its column's mean."""

    def __init__(self, state: State, optional: Collection[str]) -> None:
        """``optional`` are the columns that may be left out of another's model."""
        self._state = state
        self._optional = [column for column in state.columns if column.name in optional]

    def predictors(self, column: ChainColumn, rows: Array, others: Sequence[str]) -> Predictors:
        """Of ``others``, those that impute ``column`` in ``rows``."""
        state = self._state
        observed = rows[~column.gaps[rows]]
        weights = state.weights[observed]
        size = weights.sum() ** 2 / (weights @ weights)  # Kish's effective sample size
        offered = set(others) & {each.name for each in self._optional}
        if len(state.terms_of(offered)) <= self._most_unscreened(size):
            return Predictors(others)

        pool = [each for each in self._ordered if each.name in offered]
        required = [name for name in others if name not in offered]
        most = max(int(size / _ROWS_PER_CHOICE), _FEWEST_CHOICES)
        loadings = self._loadings[:most].copy()
        loadings[:, state.terms_of({each.name for each in self._optional} - offered)] = 0

        given = Predictors(required, loadings)
        by_value = _select(state, pool, given, observed, _response(column, observed), most)
        # A few missing values cannot name many causes.
        most = min(most, int(column.gaps[rows].sum()) // _FEWEST_CHOICES)
        by_missing = _select(state, pool, given, rows, 1.0 * column.gaps[None, rows], most)

        chosen = list(dict.fromkeys([*by_value.chosen, *by_missing.chosen]))
        rest = state.terms_of([each.name for each in pool if each.name not in chosen])
        if by_missing.rest_predicts:
            loadings = np.vstack([loadings, self._propensity(by_missing, rest, rows)])
        shrunk = None
        if by_value.rest_predicts and 0 < len(rest) <= min(_MOST_SHRUNK, size):
            shrunk = rest
        return Predictors([*required, *chosen], loadings, shrunk)

    def _most_unscreened(self, size: float) -> float:
        """The bias, in standard errors, grows as the number of terms over the root of the rows."""
        most = np.sqrt(size)
        if self._state.analysis is None:
            # Any column may be in the user's model, where leaving it out would cost more.
            most = max(most, size / _ROWS_PER_TERM_WITHOUT_FORMULA)
        return float(min(most, _MOST_UNSCREENED))

    @cached_property
    def _ordered(self) -> list[ChainColumn]:
        """By their ranks, which neither their names, units nor places in the table change."""
        return sorted(self._optional, key=lambda c: np.argsort(c.values, kind="stable").tobytes())

    @cached_property
    def _whitener(self) -> Array:
        """From the state's linear terms to the optional ones, orthonormal within each column.

        A category's indicators would otherwise make components that depend on its first level.
        """
        linear = self._state.linear
        blocks = []
        for column in self._ordered:
            own = linear[self._state.terms_of([column.name])]
            square = own @ own.T / own.shape[1] + 1e-9 * np.eye(len(own))
            blocks.append(np.linalg.inv(np.linalg.cholesky(square)))
        terms = self._state.terms_of([column.name for column in self._ordered])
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

    def _propensity(self, selection: "_Selection", rest: Array, rows: Array) -> Array:
        """The loadings of the direction in which the rows that lack the value differ most.

        Adjusting for it removes the bias from many causes of which each is too weak to be chosen.
        """
        linear = self._state.linear[:, rows]
        whitener = self._whitener[self._whitener[:, rest].any(axis=1)]
        loadings = whitener.T @ (whitener @ (linear @ selection.residuals[0]))
        return loadings / max(np.std(loadings @ linear), 1e-12)


@dataclass(frozen=True, eq=False)
class _Selection:
    chosen: list[str]
    rest_predicts: bool  # whether the other columns' linear terms do, taken together
    residuals: Array


def _response(column: ChainColumn, rows: Array) -> Array:
    """Its normal scores, or an indicator for each level if they have no order."""
    _, level, counts = np.unique(column.values[rows], return_inverse=True, return_counts=True)
    if column.is_unordered:
        return np.eye(len(counts))[:, level]
    return normal_scores(counts)[None, level]


def _select(
    state: State,
    pool: Sequence[ChainColumn],
    given: Predictors,
    rows: Array,
    response: Array,
    most: int,
) -> _Selection:
    """Forward selection by score tests, of each column's linear terms and of its curves.

    It stops once the columns chosen have ``most`` linear terms.
    """
    linear = [state.linear_of(column.name, rows) for column in pool]
    curves = [state.curves_of(column.name, rows) for column in pool]
    tests = _ScoreTests([*linear, *curves], response)
    tests.adjust_for(state.main_effects(given, rows))
    level = _FALSE_CHOICES / sum(len(block) > 0 for block in [*linear, *curves])
    chosen: list[int] = []
    while True:
        statistics, df = tests.chi_squares()
        p_values = chdtrc(np.maximum(df, 1), statistics)
        # The statistic decides among p-values that have underflowed to 0.
        best = int(np.lexsort((-statistics, p_values))[0])
        if p_values[best] > level or sum(len(linear[k]) for k in chosen) >= most:
            break
        k = best % len(pool)
        chosen.append(k)
        tests.adjust_for(np.concatenate([linear[k], curves[k]]))
    jointly = chdtrc(max(df[: len(pool)].sum(), 1), statistics[: len(pool)].sum())
    return _Selection([pool[k].name for k in chosen], jointly < _JOINT_LEVEL, tests.residuals)


class _ScoreTests:
    """Of adding each of many blocks of terms to a linear regression, by Pillai's trace."""

    def __init__(self, blocks: Sequence[Array], response: Array) -> None:
        widths = np.array([len(block) for block in blocks])
        self._count = len(blocks)
        # Blocks of one width are stacked, to be tested in one call.
        self._places = [np.flatnonzero(widths == w) for w in np.unique(widths[widths > 0])]
        self._stacks = [np.array([blocks[k] for k in places]) for places in self._places]
        self._squares = [stack @ stack.mT for stack in self._stacks]
        self._basis = np.empty((0, response.shape[1]))
        self.residuals = response

    def adjust_for(self, terms: Array) -> None:
        added = _orthonormal(terms - terms @ self._basis.T @ self._basis)
        self._basis = np.concatenate([self._basis, added])
        self.residuals = self.residuals - self.residuals @ added.T @ added
        for stack, square in zip(self._stacks, self._squares, strict=True):
            along = stack @ added.T
            square -= along @ along.mT

    def chi_squares(self) -> tuple[Array, Array]:
        """Each block's statistic and degrees of freedom; both 0 if it adds nothing new."""
        used, n = self._basis.shape
        residuals = _orthonormal(self.residuals)
        statistics = np.zeros(self._count)
        df = np.zeros(self._count)
        for places, stack, square in zip(self._places, self._stacks, self._squares, strict=True):
            inverse = np.linalg.inv(square + 1e-6 * n * np.eye(stack.shape[1]))
            cross = stack @ residuals.T
            statistics[places] = (n - used) * np.sum(cross * (inverse @ cross), axis=(1, 2))
            df[places] = len(residuals) * np.sum(inverse * square, axis=(1, 2))
        return statistics, df


def _orthonormal(terms: Array) -> Array:
    """A basis for them. The tolerance is absolute, so that residuals of round-off give none."""
    _, lengths, basis = np.linalg.svd(terms, full_matrices=False)
    return basis[lengths > 1e-6]
