"""Generalised linear models with canonical links, and some relatives of them.

The parameters are the coefficients (level by level, if categorical) and then, for a law that has
one, the logarithm of its second parameter.
"""

from dataclasses import dataclass
from functools import reduce
from itertools import combinations_with_replacement
from operator import add

import numpy as np
from scipy.linalg import block_diag

from bayesmiss.numerics.laws import SECOND_PARAMETER, Density, density
from bayesmiss.numerics.linalg import Array, consecutive_slices, row_blocks, triangular_factor
from bayesmiss.numerics.solvers import ascend


@dataclass(frozen=True, eq=False)
class Glm:
    """A weighted GLM likelihood at the parameters ``theta``."""

    theta: Array
    loglik: float
    scores: Array  # (rows, parameters), each row times its weight
    hessian: Array
    runaway: Array | None = None  # if there is no maximum: the coefficients' direction of escape

    @property
    def influence(self) -> Array:
        """Each row's influence on the parameters."""
        return np.linalg.solve(-self.hessian, self.scores.T).T


def evaluate_glm(
    law: str, x: Array, v: Array, weights: Array, theta: Array, offset: Array | float = 0.0
) -> Glm:
    """The likelihood, scores and Hessian at ``theta``."""
    designs, places, at = _at(law, x, v, theta, offset)
    scores = np.empty((len(x), len(theta)))
    for design, place, first in zip(designs, places, at.first, strict=True):
        np.multiply(design, (weights * first)[:, None], out=scores[:, place])
    return Glm(theta, float(weights @ at.log), scores, _hessian(designs, places, at, weights))


def _at(
    law: str, x: Array, v: Array, theta: Array, offset: Array | float
) -> tuple[list[Array], list[slice], Density]:
    width = x.shape[1]
    if law in SECOND_PARAMETER:
        designs, places = [x, np.ones((len(x), 1))], [slice(width), slice(width, None)]
        return designs, places, density(law, v, [x @ theta[:width] + offset, theta[width]])
    places = consecutive_slices([width] * (len(theta) // width))
    return (
        [x] * len(places),
        places,
        density(law, v, [x @ theta[place] + offset for place in places]),
    )


def _hessian(designs: list[Array], places: list[slice], at: Density, weights: Array) -> Array:
    hessian = np.empty((sum(design.shape[1] for design in designs),) * 2)
    for a, b in combinations_with_replacement(range(len(designs)), 2):
        mass = (weights * at.second[a][b])[:, None]
        runs = (designs[a][k].T @ (designs[b][k] * mass[k]) for k in row_blocks(designs[0]))
        block = reduce(add, runs)
        hessian[places[a], places[b]], hessian[places[b], places[a]] = block, block.T
    return hessian


def fit_glm(
    law: str,
    x: Array,
    v: Array,
    weights: Array,
    *,
    offset: Array | float = 0.0,
    ridge: float = 0.0,
) -> Glm:
    """Maximise the likelihood. ``x`` must have full rank.

    A small ``ridge`` keeps the answer finite under separation, which suits starting values.
    """
    root = np.sqrt(weights / weights.sum())
    # Orthonormal columns make the search indifferent to units and to near collinearity.
    unmix = np.linalg.inv(triangular_factor(x * root[:, None]))
    white = x @ unmix
    if law == "gaussian":
        coefficients = unmix @ (white.T @ (root**2 * (v - offset)))
        sd = np.linalg.norm(root * (v - offset - x @ coefficients))
        theta = np.append(coefficients, np.log(max(float(sd), 1e-100)))
        return evaluate_glm(law, x, v, weights, theta, offset)

    def objective(theta: Array) -> tuple[float, Array, Array]:
        designs, places, at = _at(law, white, v, theta, offset)
        slopes = [
            (weights * first) @ design for first, design in zip(at.first, designs, strict=True)
        ]
        return (
            float(weights @ at.log - 0.5 * ridge * theta @ theta),
            np.concatenate(slopes) - ridge * theta,
            _hessian(designs, places, at, weights) - ridge * np.eye(len(theta)),
        )

    if law == "categorical":
        unmix = np.kron(np.eye(int(v.max())), unmix)
    start = np.zeros(len(unmix))
    if law in ("poisson", "negative_binomial"):
        start = white.T @ (root**2 * (np.log(v + 0.5) - offset))
    if law == "truncated_normal":
        start = fit_glm("gaussian", white, v, weights).theta
    elif law == "negative_binomial":
        start = np.append(start, 0.0)
    if len(start) > len(unmix):
        unmix = block_diag(unmix, 1.0)
    with np.errstate(over="ignore", invalid="ignore"):
        summit = ascend(objective, start)
        at = evaluate_glm(law, x, v, weights, unmix @ summit.x, offset)
    if summit.converged:
        return at
    # When every row is predicted perfectly, all directions are flat and only the path tells.
    runaway = at.theta if at.loglik > -1e-3 else unmix @ summit.flattest
    return Glm(at.theta, at.loglik, at.scores, at.hessian, runaway)
