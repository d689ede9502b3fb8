"""The part of a posterior's variance that comes from its prior, which no sandwich can see."""

from dataclasses import replace
from typing import Any

import numpy as np

from bayesmiss.numerics.linalg import Array

# The log prior is nearly quadratic, so a few draws give its curvature.
_SLOPES = 50


def prior_precision(posterior: Any, thetas: Array) -> Array:
    """For each parameter, minus the regression of the log prior's slope on that parameter."""
    likelihood = replace(posterior, with_prior=False)
    some = thetas[:: max(len(thetas) // _SLOPES, 1)]
    slopes = np.array([posterior(theta).gradient - likelihood(theta).gradient for theta in some])
    centred = some - some.mean(axis=0)
    # fmax gives 0 for a parameter that has one value in these draws.
    return np.fmax(-np.sum(centred * slopes, axis=0) / np.sum(centred**2, axis=0), 0)


def prior_share(draws: Array, thetas: Array, precision: Array) -> Array:
    """C P C', where C is the covariance of ``draws`` with ``thetas``, and P the prior's precision.

    With information H, the posterior variance is V = 1 / (H + P) and the sandwich is V H V, which
    falls to 0 as the prior tightens. Adding V P V restores V if the model is true.
    """
    cross = draws.T @ (thetas - thetas.mean(axis=0)) / (len(thetas) - 1)
    return (cross * precision) @ cross.T
