"""Forward selection of whole columns, in a linear regression."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from bayesmiss.estimators.imputation.chained.state import PredictorSet, State
from bayesmiss.numerics.linalg import Array

_FALSE_CHOICES = 0.25  # expected among columns of noise; about |z| > sqrt(2 log p)
_JOINT_LEVEL = 0.05


@dataclass(frozen=True, eq=False)
class ForwardSelection:
    chosen: list[str]
    rest_predicts: bool  # whether the other columns' linear terms do, taken together
    residuals: Array


def select(
    state: State,
    pool: Sequence[str],
    given: PredictorSet,
    rows: Array,
    response: Array,
    most: int,
) -> ForwardSelection:
    """Forward selection by score tests, of each column's linear terms and of its curves.

    It stops once the columns chosen have ``most`` linear terms.
    """
    linear = [state.linear_of(name, rows) for name in pool]
    curves = [state.curves_of(name, rows) for name in pool]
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
    return ForwardSelection([pool[k] for k in chosen], jointly < _JOINT_LEVEL, tests.residuals)


class _ScoreTests:
    """Of adding each of many blocks of terms to a linear regression, by Pillai's trace."""

    def __init__(self, blocks: Sequence[Array], response: Array) -> None:
        widths = np.array([len(block) for block in blocks])
        self._count = len(blocks)
        # Blocks of one width are stacked, to be tested in one call.
        self._places = [np.flatnonzero(widths == w) for w in np.unique(widths[widths > 0])]
        self._stacks = [np.array([blocks[k] for k in places.tolist()]) for places in self._places]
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
