"""The paper's four ways to estimate the distribution of the shadow in each cell."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np
from scipy.spatial import cKDTree
from scipy.special import softmax

from bayesmiss.data.table import stacked
from bayesmiss.errors import SpecificationError, quoted
from bayesmiss.estimators.shadow.cells import Cells, index_change
from bayesmiss.numerics.glm import Glm, evaluate_glm
from bayesmiss.numerics.linalg import Array, distinct_rows, sum_by
from bayesmiss.problem.problem import Problem
from bayesmiss.problem.regression import Regression
from bayesmiss.request.user_distribution import user_distribution_nodes

_MOST_DONORS = 20_000_000
_GRID_END = 6.0  # for a continuous distribution, in standard deviations
# From given columns, and their length, to a column's values and probabilities as (nodes, length).
Step = Callable[[Mapping[str, Array], int], tuple[Array, Array]]


@dataclass(frozen=True, eq=False)
class Donors:
    """Each donor is a mass at one point of the shadow, in one cell."""

    points: Array  # (points, shadow columns)
    point: Array
    cell: Array
    mass: Array
    # From a sum's derivatives in each donor's log mass, to each row's influence on that sum.
    to_rows: Callable[[Array], Array]


def empirical_donors(problem: Problem, cells: Cells, widths: Mapping[str, float]) -> Donors:
    """The rows of the cell's stratum, under an Epanechnikov kernel in the continuous columns."""
    half = np.array([widths[name] for name in cells.names])
    smooth = half > 0
    row = cells.row
    cell = cells.cell
    mass = problem.weights
    if smooth.any():
        both = np.vstack([cells.values, stacked(problem.table, cells.names)])
        # Strata lie further apart than any window reaches.
        stratum = 3.0 * distinct_rows(both[:, ~smooth])[1]
        scaled = np.column_stack([both[:, smooth] / half[smooth], stratum])
        centres, rows = np.split(scaled, [len(cells.values)])
        trees = cKDTree(centres), cKDTree(rows)
        _require_room(trees[0].count_neighbors(trees[1], 1, p=np.inf), "a smaller bandwidth=")
        pairs = trees[0].sparse_distance_matrix(trees[1], 1, p=np.inf, output_type="ndarray")
        pairs = pairs[pairs["v"] < 1]
        cell = pairs["i"]
        row = pairs["j"]
        mass = problem.weights[row] * (1 - (centres[cell, :-1] - rows[row, :-1]) ** 2).prod(axis=1)
    points, point = distinct_rows(stacked(problem.table, problem.roles.instrument))
    return Donors(points, point[row], cell, mass, partial(sum_by, row, problem.n))


def smoothed_donors(donors: Donors, half: Array) -> Donors:
    """A kernel density: each donor spread over a Gauss rule for the Epanechnikov kernel."""
    count = np.count_nonzero(half)
    if count <= 2:
        rule = [(-np.sqrt(3 / 7), 7 / 30), (0.0, 8 / 15), (np.sqrt(3 / 7), 7 / 30)]
        grid = np.array(list(product(*(rule if h else [(0.0, 1.0)] for h in half))))
        offsets = grid[:, :, 0] * half
        shares = grid[:, :, 1].prod(axis=1)
    else:
        # A product rule would grow too fast. Two points on each axis match three moments.
        axes = np.diag(half)[half > 0] * np.sqrt(count / 5)
        offsets = np.vstack([axes, -axes])
        shares = np.full(2 * count, 0.5 / count)
    size = len(shares)
    _require_room(size * len(donors.mass), "covariate_law='empirical'")
    # Beyond the data's range a term such as log(z) may be undefined.
    points = np.clip(donors.points[:, None] + offsets, donors.points.min(0), donors.points.max(0))
    return Donors(
        points.reshape(-1, len(half)),
        (size * donors.point[:, None] + np.arange(size)).ravel(),
        np.repeat(donors.cell, size),
        np.outer(donors.mass, shares).ravel(),
        lambda slopes: donors.to_rows(slopes.reshape(-1, size, slopes.shape[1]).sum(axis=1)),
    )


def parametric_donors(problem: Problem, cells: Cells, chain: list[Regression]) -> Donors:
    """Nodes of fitted regressions, whose estimation adds to the variance (Theorem 4)."""
    fits = {link: link.fit(np.ones(problem.n, dtype=bool), problem.weights) for link in chain}
    steps = {link.column: _fitted_step(problem, link, fit) for link, fit in fits.items()}
    donors = _chained(problem, cells, steps)
    columns = cells.columns(donors.cell)
    columns |= dict(zip(problem.roles.instrument, donors.points.T, strict=True))
    scores = []
    for link, fit in fits.items():
        x = link.x_at(np.zeros(len(donors.mass), int), columns)
        v = link.on_scale(columns[link.column])
        scores.append(evaluate_glm(link.distribution, x, v, np.ones(len(v)), fit.theta).scores)
    influence = np.hstack([fit.influence for fit in fits.values()])
    score = np.hstack(scores)
    return replace(donors, to_rows=lambda slopes: influence @ (score.T @ slopes))


def supplied_donors(problem: Problem, cells: Cells, distributions: Mapping[str, object]) -> Donors:
    """Nodes of distributions that are taken as known."""
    steps: dict[str, Step] = {}
    for name, distribution in distributions.items():
        values = problem.table[name].values
        if not problem.is_category(name):
            values = _moved_inward(values, values.mean(), values.std())
        normal = _normal_grid(problem, name, values)
        steps[name] = partial(
            user_distribution_nodes, name, distribution, problem.table, normal=normal
        )
    return _chained(problem, cells, steps)


def _moved_inward(values: Array, centre: float, sd: float) -> Array:
    """Each value moved by one standard deviation towards the centre, within their range."""
    return np.clip(values + sd * np.sign(centre - values), values.min(), values.max())


def _normal_grid(problem: Problem, name: str, shifted: Array) -> Array:
    """Normal scores, close enough to resolve the outcome's density as the shadow moves.

    ``shifted`` is the column moved by one standard deviation.
    """
    moves = index_change(problem, np.arange(problem.n), {name: shifted})
    # The trapezoid rule's error on a normal curve is then below 1e-8.
    spacing = 1 / np.hypot(1, np.quantile(np.abs(moves), 0.95))
    return np.linspace(-_GRID_END, _GRID_END, 2 * int(np.ceil(_GRID_END / spacing)) + 1)


def _fitted_step(problem: Problem, link: Regression, fit: Glm) -> Step:
    def step(given: Mapping[str, Array], size: int) -> tuple[Array, Array]:
        x = link.x_at(np.zeros(size, dtype=int), given)
        eta = fit.theta[: link.n_coefficients].reshape(-1, link.width) @ x.T
        if len(link.levels):
            probabilities = softmax(np.vstack([np.zeros(size), eta]), axis=0)
            return np.tile(link.levels[:, None], size), probabilities
        sd = np.exp(fit.theta[-1])
        inward = _moved_inward(link.v, 0.0, sd)
        normal = _normal_grid(problem, link.column, link.column_values(inward))[:, None]
        probabilities = np.tile(softmax(-0.5 * normal**2), size)
        return link.column_values(eta + sd * normal), probabilities

    return step


def _chained(problem: Problem, cells: Cells, steps: Mapping[str, Step]) -> Donors:
    """In each cell, the product of each shadow column's nodes given those before it."""
    cell = np.arange(len(cells.values))
    columns = cells.columns(cell)
    mass = np.ones(len(cell))
    for name, step in steps.items():
        values, probabilities = step(columns, len(cell))
        _require_room(probabilities.size, f"covariate_law='empirical', or fewer of {quoted(steps)}")
        masses = probabilities * mass
        # The corners of a grid in several columns hold no mass to speak of.
        node, parent = np.nonzero(masses > 1e-10)
        columns = {k: v[parent] for k, v in columns.items()} | {name: values[node, parent]}
        cell = cell[parent]
        mass = masses[node, parent]
    points = np.column_stack([columns[name] for name in problem.roles.instrument])
    point = np.arange(len(cell))
    return Donors(points, point, cell, mass, lambda slopes: np.zeros((problem.n, slopes.shape[1])))


def _require_room(count: int, remedy: str) -> None:
    if count > _MOST_DONORS:
        raise SpecificationError(
            f"The distribution of the instrument would take {count:,} points, and the limit is "
            f"{_MOST_DONORS:,}. Use {remedy}; or fewer covariates; or selection_mle."
        )
