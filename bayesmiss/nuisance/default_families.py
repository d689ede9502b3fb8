"""Which family a column gets by default, going by its values and by what the formula does to it."""

import numpy as np

from bayesmiss.errors import SpecificationError
from bayesmiss.families.binomial import BINOMIAL
from bayesmiss.families.categorical import CATEGORICAL
from bayesmiss.families.family import Family
from bayesmiss.families.gaussian import GAUSSIAN, LOGNORMAL
from bayesmiss.numerics.linalg import Array
from bayesmiss.problem.problem import Problem


def default_family(problem: Problem, name: str) -> Family:
    values = problem.table[name].values
    distinct = np.unique(values[~np.isnan(values)])
    if len(distinct) == 2:
        return BINOMIAL
    if problem.is_category(name) or (problem.is_discrete(name) and _jumps(problem, name).any()):
        return CATEGORICAL
    return LOGNORMAL if distinct[0] > 0 and needs_sign(problem, name) else GAUSSIAN


def needs_sign(problem: Problem, name: str) -> bool:
    """Whether a column is never negative, and the formula relies on that."""
    values = problem.table[name].values
    if np.nanmin(values) < 0 or problem.is_category(name):
        return False
    model_matrix = problem.outcome.model_matrix
    own = model_matrix.reads([name])
    rows = np.flatnonzero(np.isfinite(model_matrix.values[:, own]).all(axis=1))[:1]
    try:
        return not np.isfinite(
            model_matrix.at(rows, {name: np.full(1, -np.nanmax(values))})[:, own]
        ).all()
    except SpecificationError:
        return False


def tests_exact_value(problem: Problem, name: str) -> bool:
    """Whether the formula singles out a value of a missing column, as ``I(u == 0)`` does."""
    return bool(_jumps(problem, name).all(axis=0).any())


def _jumps(problem: Problem, name: str) -> Array:
    """(2, rows): whether the formula jumps just below, and just above, each observed value."""
    rows = np.flatnonzero(problem.complete)
    never = np.zeros((2, len(rows)), dtype=bool)
    if name not in problem.incomplete or problem.is_category(name):
        return never
    values = problem.table[name].values[rows]
    nudged = values + np.array([[-1e-12], [1e-12]]) * np.abs(values).max()
    try:
        near = problem.outcome.model_matrix.at(np.tile(rows, 2), {name: nudged.ravel()})
    except SpecificationError:
        return never
    moves = np.abs(near.reshape(2, len(rows), -1) - problem.outcome.model_matrix.values[rows])
    return (moves > 1e-2 * problem.outcome.x_scale).any(axis=2)
