"""Odds of being missing that make the complete rows stand for the incomplete ones."""

import numpy as np

from bayesmiss.numerics.linalg import Array

_ITERATIONS = 100
_HALVINGS = 40


def calibrate(
    basis: Array, weights: Array, tilt: Array, totals: Array, ridge: Array, start: Array
) -> Array | None:
    """Raking (Deville and Särndal, 1992): ``a`` for the odds ``exp(-basis @ a - tilt)``.

    Over the complete rows, it solves

        sum(weights * odds * basis) = totals + ridge * a.

    That minimises a convex function, so there is one solution at most. None if the search fails.
    """

    def loss(a: Array) -> tuple[float, Array]:
        mass = weights * np.exp(-basis @ a - tilt)
        return float(mass.sum() + totals @ a + 0.5 * ridge @ a**2), mass

    a = start
    value, mass = loss(a)
    for _ in range(_ITERATIONS):
        if not np.isfinite(value):
            return None
        imbalance = mass @ basis - totals - ridge * a
        try:
            step = np.linalg.solve((basis.T * mass) @ basis + np.diag(ridge), imbalance)
        except np.linalg.LinAlgError:
            return None
        if abs(imbalance @ step) < 1e-13 * weights.sum():
            return a + step
        for _ in range(_HALVINGS):
            trial, trial_mass = loss(a + step)
            if trial <= value + 1e-13 * abs(value):
                break
            step = step / 2
        else:
            return None
        a = a + step
        value = trial
        mass = trial_mass
    return None
