"""An outcome's mean when its linear predictor is a mixture of normals."""

import numpy as np

from bayesmiss.numerics.distribution import Distribution
from bayesmiss.numerics.linalg import Array
from bayesmiss.numerics.quadrature import normal_rule

_BLOCK = 16_000  # values held at once: small enough for the processor's cache


class MixtureMean:
    """It takes the complex step, and the steps of one Jacobian share one logistic integral."""

    def __init__(self, distribution: Distribution) -> None:
        self._distribution = distribution
        self._last: tuple[Array, Array, Array] | None = None

    def __call__(self, mass: Array, centre: Array, spread: Array) -> tuple[Array, Array]:
        """The mean and its link, for branches N(centre, spread) as (rows, branches)."""
        if self._distribution.is_normal:
            mean = (mass * centre).sum(axis=1)
            return mean, mean
        if self._distribution.is_count:
            mean = (mass * np.exp(centre + spread / 2)).sum(axis=1)
            return mean, np.log(mean)
        last, at = self._last, (centre.real, spread.real)
        if last is None or not all(map(np.array_equal, last, at)):
            last = self._last = (*at, _logistic_normal(*at))
        zeros, ones, by_centre, by_spread = last[2]
        if np.iscomplexobj(centre) or np.iscomplexobj(spread):
            moved = 1j * (by_centre * centre.imag + by_spread * spread.imag)
            zeros, ones = zeros - moved, ones + moved
        # Both probabilities are summed, so that the log odds keep their digits in either tail.
        zeros, ones = (mass * zeros).sum(axis=1), (mass * ones).sum(axis=1)
        return ones, np.log(ones / zeros)


def _logistic_normal(centre: Array, spread: Array) -> Array:
    """The chances of 0 and of 1, and the second's derivatives in the centre and the spread."""
    widest = spread.max()
    size = 1 if widest == 0 else 24 if widest < 1 else 64 if widest < 4 else 160
    nodes, weights = normal_rule(size)
    means, sds = centre.reshape(-1, 1), np.broadcast_to(np.sqrt(spread), centre.shape).ravel()
    found = np.empty((4, len(sds)))
    for first in range(0, len(sds), _BLOCK // size):
        block = slice(first, first + _BLOCK // size)
        odds = np.exp(np.clip(means[block] + sds[block, None] * nodes, -300, 300))
        zero = 1 / (1 + odds)
        slope = (one := odds * zero) * zero
        found[:, block] = zero @ weights, one @ weights, slope @ weights, slope @ (nodes * weights)
    found[3] /= np.where(sds > 0, 2 * sds, np.inf)
    return found.reshape(4, *centre.shape)
