"""Generalised linear models with canonical links, and some relatives of them.

The parameters are the coefficients (level by level, if categorical) and then, for a law that has
one, the logarithm of its second parameter.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from bayesmiss.numerics.laws import SECOND_PARAMETER, density
from bayesmiss.numerics.linalg import Array, consecutive_slices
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
    designs = (
        [x, np.ones((len(x), 1))] if law in SECOND_PARAMETER else [x] * (len(theta) // x.shape[1])
    )
    places = consecutive_slices([design.shape[1] for design in designs])
    predictors = [design @ theta[place] for design, place in zip(designs, places, strict=True)]
    at = density(law, v, [predictors[0] + offset, *predictors[1:]])
    scores = np.hstack([d * (weights * at.first[a])[:, None] for a, d in enumerate(designs)])
    hessian = np.block(
        [
            [(d.T * (weights * at.second[a][b])) @ e for b, e in enumerate(designs)]
            for a, d in enumerate(designs)
        ]
    )
    return Glm(theta, float(weights @ at.log), scores, hessian)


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
    unmix = np.linalg.inv(np.linalg.qr(x * root[:, None], mode="r"))
    white = x @ unmix
    if law == "gaussian":
        coefficients = unmix @ (white.T @ (root**2 * (v - offset)))
        sd = np.linalg.norm(root * (v - offset - x @ coefficients))
        theta = np.append(coefficients, np.log(max(float(sd), 1e-100)))
        return evaluate_glm(law, x, v, weights, theta, offset)

    def objective(theta: Array) -> tuple[float, Array, Array]:
        at = evaluate_glm(law, white, v, weights, theta, offset)
        return (
            at.loglik - 0.5 * ridge * float(theta @ theta),
            at.scores.sum(axis=0) - ridge * theta,
            at.hessian - ridge * np.eye(len(theta)),
        )

    unmix = np.kron(np.eye(int(v.max()) if law == "categorical" else 1), unmix)
    start = np.zeros(len(unmix))
    if law in ("poisson", "negative_binomial"):
        start = white.T @ (root**2 * (np.log(v + 0.5) - offset))
    if law == "truncated_normal":
        start = fit_glm("gaussian", white, v, weights).theta
    elif law == "negative_binomial":
        start = np.append(start, 0.0)
    unmix = block_diag(unmix, np.eye(len(start) - len(unmix)))
    with np.errstate(over="ignore", invalid="ignore"):
        summit = ascend(objective, start)
        at = evaluate_glm(law, x, v, weights, unmix @ summit.x, offset)
    if summit.converged:
        return at
    # When every row is predicted perfectly, all directions are flat and only the path tells.
    runaway = at.theta if at.loglik > -1e-3 else unmix @ summit.flattest
    return Glm(at.theta, at.loglik, at.scores, at.hessian, runaway)
