"""An outcome's mean when its linear predictor is a mixture of normals."""

import numpy as np

from bayesmiss.numerics.distribution import Distribution
from bayesmiss.numerics.linalg import Array
from bayesmiss.numerics.quadrature import normal_rule

_BLOCK = 16_000  # values held at once: small enough for the processor's cache


class MixtureMean:
    """The mean as a function that takes the complex step. A Jacobian's steps share one integral."""

    def __init__(self, distribution: Distribution) -> None:
        self._distribution = distribution
        self._last: tuple[Array, Array, Array] | None = None

    def __call__(self, mass: Array, centre: Array, variance: Array) -> tuple[Array, Array]:
        """The mean and its link, for branches N(centre, variance) as (rows, branches)."""
        if self._distribution.is_normal:
            mean = (mass * centre).sum(axis=1)
            return mean, mean
        if self._distribution.is_count:
            mean = (mass * np.exp(centre + variance / 2)).sum(axis=1)
            return mean, np.log(mean)
        at = centre.real, variance.real
        if self._last is None or not all(map(np.array_equal, self._last, at)):
            self._last = (*at, _logistic_normal(*at))
        p0, p1, by_centre, by_variance = self._last[2]
        change: Array | float = 0.0
        if np.iscomplexobj(centre) or np.iscomplexobj(variance):
            change = 1j * (by_centre * centre.imag + by_variance * variance.imag)
        # Both probabilities are summed, so that the log odds keep their digits in either tail.
        mean = (mass * (p1 + change)).sum(axis=1)
        return mean, np.log(mean / (mass * (p0 - change)).sum(axis=1))


def _logistic_normal(centre: Array, variance: Array) -> Array:
    """P(0), P(1), and the derivatives of P(1) in the log odds' mean and variance."""
    widest = variance.max()
    size = 1 if widest == 0 else 24 if widest < 1 else 64 if widest < 4 else 160
    nodes, weights = normal_rule(size)
    means = centre.reshape(-1, 1)
    sds = np.broadcast_to(np.sqrt(variance), centre.shape).ravel()
    integrals = np.empty((4, len(sds)))
    for first in range(0, len(sds), _BLOCK // size):
        block = slice(first, first + _BLOCK // size)
        odds = np.exp(np.clip(means[block] + sds[block, None] * nodes, -300, 300))
        p0 = 1 / (1 + odds)
        p1 = odds * p0
        slope = p1 * p0
        integrals[:, block] = p0 @ weights, p1 @ weights, slope @ weights, slope @ (nodes * weights)
    integrals[3] /= np.where(sds > 0, 2 * sds, np.inf)
    return integrals.reshape(4, *centre.shape)
