"""What a curve varies unless it is told: which column, and in which groups."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bayesmiss.estimands.marginal import MarginalMeans
from bayesmiss.fitting.curves.groups import Level
from bayesmiss.numerics.linalg import Array
from bayesmiss.problem.problem import Problem
from bayesmiss.request.request import Request


def column_to_vary(request: Request, problem: Problem, term: str) -> str:
    """The term's own column if that is incomplete, or else the one with the most missing values.

    Ties go to the outcome and then by the data's order, so the formula's order plays no part.
    """
    outcome = problem.outcome.column
    counts = {
        name: int(np.isnan(problem.table[name].values).sum())
        for name in (outcome, *request.frame.columns)
        if name == outcome or name in problem.missing_covariates
    }
    read = columns_read(problem, term)
    candidates = [name for name in counts if counts[name] and name in read]
    if not candidates:
        usual = problem.not_at_random
        if problem.singled_out in (request.incomplete or ()):
            return usual
        candidates = [name for name in counts if counts[name] == counts[usual]]
    return max(candidates, key=counts.__getitem__)


def varying(request: Request, column: str, before: str) -> Request:
    """The request with delta about another column than ``before``."""
    if not request.specs:
        return request.updated({"not_at_random": column})

    def pinned(keywords: Mapping[str, Any]) -> dict[str, Any]:
        """A comparison's bounds that name no column stay with the one that they were about."""
        bounds = keywords.get("bounds")
        return {} if bounds is None or isinstance(bounds, Mapping) else {"bounds": {before: bounds}}

    specs = [
        replace(spec, keywords={**spec.keywords, **pinned(spec.keywords)}) for spec in request.specs
    ]
    return request.with_methods(specs).updated({"not_at_random": column} | pinned(request.given))


def compared_groups(problem: Problem, term: str) -> list[Level]:
    """The two levels of a fully observed column that the term compares; or none."""
    among = problem.design.curve_question(problem, term).columns
    basis = problem.estimand.basis
    weights = _weights(problem, term)
    if isinstance(basis, MarginalMeans):
        name, codes = _of_means(basis, weights)
    else:
        name, codes = _of_coefficients(problem, weights, among)
    if name not in among or len(codes) != 2 or not _has_groups(problem, str(name)):
        return []
    column = problem.table[str(name)]
    levels = [Level(str(name), column.value_of(code), column.values == code) for code in codes]
    return levels if all(level.mask.any() for level in levels) else []


def _weights(problem: Problem, term: str) -> Array:
    """The term as a weighted sum of those of the estimand's basis."""
    return np.asarray(problem.estimand.basis_weights[problem.names.index(term)])


def columns_read(problem: Problem, term: str) -> set[str]:
    """The columns that the term is about."""
    basis = problem.estimand.basis
    places = np.flatnonzero(_weights(problem, term))
    read = {name for j in places for name in basis.columns_of(int(j))}
    is_own_mean = isinstance(basis, MarginalMeans) and basis.column is None
    return read | {problem.outcome.column} if is_own_mean else read


def _has_groups(problem: Problem, name: str) -> bool:
    values = problem.table[name].values
    return not np.isnan(values).any() and (problem.is_category(name) or len(np.unique(values)) == 2)


def _of_means(means: MarginalMeans, weights: Array) -> tuple[str | None, list[float]]:
    """Two values of the column that is set; or else two levels of ``by``."""
    identity = np.eye(len(means.at))
    against_first = [identity[1:] - identity[0]] * (1 + means.has_ratios)
    from_cells = np.vstack([identity, *against_first])
    # (levels of by, levels of the outcome, values of the column)
    cells = weights.reshape(len(means.groups), -1, len(from_cells)) @ from_cells
    for name, codes, axis in [(means.column, means.at, 2), (means.by, means.groups, 0)]:
        if np.allclose(cells.sum(axis=axis), 0):
            by_code = np.moveaxis(cells, axis, 0).reshape(len(codes), -1)
            order = np.argsort(-by_code.sum(axis=1))
            return name, [codes[k] for k in order if by_code[k].any()]
    return None, []


def _of_coefficients(
    problem: Problem, weights: Array, among: Collection[str]
) -> tuple[str | None, list[float]]:
    """The levels at which the coefficients act; with the reference, if that is only one."""
    matrix = problem.outcome.model_matrix
    places = np.flatnonzero(weights)
    names = [name for name in among if all(name in matrix.sources[j] for j in places)]
    if len(names) != 1 or not _has_groups(problem, names[0]):
        return None, []
    values = problem.table[names[0]].values
    x = np.nan_to_num(matrix.values)
    levels = np.unique(values)
    codes = np.unique(values[x[:, places].any(axis=1)])
    if len(codes) == 1:
        alike = [source == matrix.sources[places[0]] for source in matrix.sources]
        codes = np.append(codes, np.setdiff1d(levels, values[x[:, alike].any(axis=1)]))
    elif len(levels) > 2 and not np.isclose(weights.sum(), 0):
        return None, []
    effect = x @ weights
    return names[0], sorted(codes.tolist(), key=lambda code: -effect[values == code].mean())
