"""One GLM fitted to many data sets at once, which share some of their rows.

Model matrices here are laid out (..., terms, rows), and should have roughly orthonormal terms.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.special import softmax

from bayesmiss.numerics.distribution import Distribution
from bayesmiss.numerics.glm import refit_glm
from bayesmiss.numerics.linalg import Array


@dataclass(frozen=True, eq=False)
class RowBlock:
    """A block of rows. ``x`` and ``v`` have a leading axis if they differ between data sets."""

    x: Array
    v: Array
    weights: Array
    offset: Array | float = 0.0

    @cached_property
    def products(self) -> tuple[Array, Array, Array]:
        """x'x, x'v and v'v, each weighted."""
        weighted = self.x * self.weights
        return weighted @ self.x.mT, weighted @ self.v[..., None], self.v**2 @ self.weights

    def of(self, k: int) -> tuple[Array, Array, Array, Array]:
        """One data set's x, v, weights and offsets."""
        x = self.x if self.x.ndim == 2 else self.x[k]
        v = self.v if self.v.ndim == 1 else self.v[k]
        return x, v, self.weights, self.offset + np.zeros_like(v)


@dataclass(frozen=True, eq=False)
class Fits:
    theta: Array  # (data sets, parameters), but for a normal SD
    information: Array  # if Gaussian, at a variance of 1
    squares: Array  # if Gaussian, the residual sum of squares
    converged: Array


def fit_many(
    distribution: Distribution,
    blocks: Sequence[RowBlock],
    start: Array,
    *,
    ridge: float = 0.0,
    slack: float = 1e-8,
) -> Fits:
    """Maximise from ``start``, ending with a step that promises a gain of less than ``slack``."""
    count, size = start.shape
    if distribution.is_normal:
        xx, xv, vv = (sum(each) for each in zip(*(b.products for b in blocks), strict=True))
        theta = np.linalg.solve(xx, xv)
        return Fits(
            np.broadcast_to(theta[..., 0], start.shape),
            np.broadcast_to(xx, (count, size, size)),
            np.broadcast_to(vv - (theta * xv).sum(axis=(-2, -1)), count),
            np.ones(count, dtype=bool),
        )
    if not (distribution.is_canonical or distribution.is_categorical):
        return _one_by_one(distribution, blocks, start)
    return newton_many(partial(_derivatives, distribution), blocks, start, ridge=ridge, slack=slack)


def newton_many(
    derivatives: Callable[[RowBlock, Array], tuple[Array, Array]],
    blocks: Sequence[RowBlock],
    start: Array,
    *,
    ridge: float,
    slack: float,
) -> Fits:
    """For a concave likelihood. ``derivatives`` gives a block's gradients and informations."""
    theta = start
    count, size = start.shape
    for _ in range(60):
        gradient = -ridge * theta
        information = (ridge + 1e-12) * np.eye(size)
        for block in blocks:
            slope, curvature = derivatives(block, theta)
            gradient = gradient + slope
            information = information + curvature
        step = np.linalg.solve(information, gradient[..., None])[..., 0]
        arrived = (step * gradient).sum(axis=1) < slack
        theta = theta + step / np.maximum(np.linalg.norm(step, axis=1, keepdims=True), 1)
        if arrived.all():
            break
    return Fits(theta, information, np.zeros(count), arrived)


def _one_by_one(distribution: Distribution, blocks: Sequence[RowBlock], start: Array) -> Fits:
    """Such a likelihood need not be concave, so each fit takes a search that can step back."""
    fits = []
    for k, theta in enumerate(start):
        x, v, weights, offset = joined(blocks, k)
        fits.append(refit_glm(distribution, x.T, v, weights, theta, offset))
    return Fits(
        np.array([fit.theta for fit in fits]),
        np.array([-fit.hessian for fit in fits]),
        np.zeros(len(fits)),
        np.array([fit.divergence is None for fit in fits]),
    )


def joined(blocks: Sequence[RowBlock], k: int) -> list[Array]:
    """One data set's x, v, weights and offsets, over all the blocks."""
    return [np.hstack(each) for each in zip(*(block.of(k) for block in blocks), strict=True)]


def _derivatives(distribution: Distribution, rows: RowBlock, theta: Array) -> tuple[Array, Array]:
    x = rows.x
    eta = theta.reshape(len(theta), -1, x.shape[-2]) @ x + rows.offset
    if not distribution.is_categorical:
        mean = distribution.mean(eta)
        variance = distribution.mean_slope(mean)
        slope = ((rows.v[..., None, :] - mean) * rows.weights) @ x.mT
        return slope[:, 0], (x * (variance * rows.weights)) @ x.mT
    shares = softmax(np.pad(eta, [(0, 0), (1, 0), (0, 0)]), axis=1)[:, 1:]
    levels = range(shares.shape[1])
    hits = rows.v[..., None, :] == 1 + np.array(levels)[:, None]
    curvature = [
        [(x * (shares[:, [a]] * ((a == b) - shares[:, [b]]) * rows.weights)) @ x.mT for b in levels]
        for a in levels
    ]
    return (((hits - shares) * rows.weights) @ x.mT).reshape(len(theta), -1), np.block(curvature)
