"""The functions of the fully observed columns in which complete and incomplete rows balance."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations

import numpy as np

from bayesmiss.data.table import stacked
from bayesmiss.formulas.terms import unique
from bayesmiss.nuisance.checks import as_regressors
from bayesmiss.numerics.linalg import Array, distinct_rows, independent_columns, triangular_factor
from bayesmiss.numerics.splines import natural_spline, quantile_knots
from bayesmiss.problem.problem import Problem

# On the columns that must balance exactly. A fully observed stratum can then have odds of 0.
FAINT_RIDGE = 1e-8
_ROWS_PER_COLUMN = 6  # complete ones
_MOST_COLUMNS = 300
_FEWEST_DISTINCT = 500
_MOST_CELLS = 50_000_000


@dataclass(frozen=True, eq=False)
class Basis:
    """Orthonormal columns over all the rows, the constant first."""

    description: str
    matrix: Array
    exact: int  # how many of the first columns must balance exactly; the rest are penalised
    penalty: float

    @property
    def ridge(self) -> Array:
        return np.where(np.arange(self.matrix.shape[1]) < self.exact, FAINT_RIDGE, self.penalty)


def observed_columns(problem: Problem) -> tuple[str, ...]:
    """Every fully observed column in use, including such items of an incomplete outcome."""
    outcome = problem.outcome_columns if problem.outcome_is_missing else problem.outcome_predictors
    names = [*outcome, *problem.predictors, *problem.auxiliaries, *problem.roles.exclusion]
    return tuple(name for name in unique(names) if name not in problem.columns_with_missing)


def bases(problem: Problem, groups: Sequence[Array]) -> Iterator[Basis]:
    """The largest basis that the number of rows allows, and then smaller ones to fall back on.

    ``groups`` are masks of rows that get a constant of their in_formula.
    """
    weights = problem.weights
    model_matrix = problem.outcome.model_matrix
    mains = [
        _standardised(_main_effect(problem, name), weights) for name in observed_columns(problem)
    ]
    terms = model_matrix.values[:, ~model_matrix.reads(problem.columns_with_missing)]
    linear = np.column_stack([np.ones(problem.n), *mains, _standardised(terms, weights), *groups])
    linear = linear[:, independent_columns(linear)]
    width = linear.shape[1]
    limit = min(problem.complete.sum() // _ROWS_PER_COLUMN, _MOST_COLUMNS, _MOST_CELLS // problem.n)

    make = partial(Basis, penalty=_penalty(problem))
    curves = [_curves(main[:, 0], weights) for main in mains if main.shape[1] == 1]
    n_curves = sum(each.shape[1] for each in curves)
    n_products = sum(a.shape[1] * b.shape[1] for a, b in combinations(mains, 2))
    if n_products and width + n_curves + n_products <= limit:
        products = [_products(a, b) for a, b in combinations(mains, 2)]
        kinds = "with splines and products" if n_curves else "with products"
        yield make(kinds, _orthonormal([linear, *products, *curves], weights), width)
    if n_curves and width + n_curves <= limit:
        yield make("with splines", _orthonormal([linear, *curves], weights), width)
    linear = _orthonormal([linear], weights)
    yield make("with no curves or products", linear, width)
    # A handful of incomplete rows can average to a point that no mix of complete rows reaches.
    yield make("as nearly as their means can be matched", linear, 1)


def _penalty(problem: Problem) -> float:
    """The weight of one distinct row, so that repeating rows is the same as weighting them."""
    values = stacked(problem.table, [*observed_columns(problem), problem.not_at_random])
    # Discrete columns have few distinct rows however large the sample, and need no more than this.
    return float(problem.weights.sum() / max(len(distinct_rows(values)[0]), _FEWEST_DISTINCT))


def _main_effect(problem: Problem, name: str) -> Array:
    """A column as regressors, on the formula's scale if that is a monotone one such as the log."""
    as_given = as_regressors(problem, [name])
    model_matrix = problem.outcome.model_matrix
    in_formula = model_matrix.values[:, [source == {name} for source in model_matrix.sources]]
    if in_formula.shape[1] != 1 or problem.is_category(name):
        return as_given
    steps = np.diff(in_formula[np.unique(as_given, return_index=True)[1], 0])
    return in_formula if (steps > 0).all() or (steps < 0).all() else as_given


def _curves(values: Array, weights: Array) -> Array:
    count = len(np.unique(values))
    if count >= 5:
        return natural_spline(values, quantile_knots(values, weights))
    return values[:, None] ** np.arange(2, count)


def _products(first: Array, second: Array) -> Array:
    return (first[:, :, None] * second[:, None]).reshape(len(first), -1)


def _standardised(columns: Array, weights: Array) -> Array:
    columns = columns[:, np.ptp(columns, axis=0) > 0]
    centred = columns - weights @ columns / weights.sum()
    return centred / np.sqrt(weights @ centred**2 / weights.sum())


def _orthonormal(blocks: Sequence[Array], weights: Array) -> Array:
    columns = np.hstack(blocks)
    columns = columns[:, independent_columns(columns)]
    root = triangular_factor(columns * np.sqrt(weights / weights.sum())[:, None])
    return columns @ np.linalg.inv(root * np.sign(np.diag(root))[:, None])
