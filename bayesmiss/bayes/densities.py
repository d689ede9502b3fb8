"""Each law in PyTensor, and the priors of its extras.

A density takes the responses, the linear predictor and the extras themselves, not their logarithms.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesmiss.families import BINOMIAL, CATEGORICAL, GAUSSIAN, NEGATIVE_BINOMIAL, POISSON, PROBIT
from bayesmiss.numerics.law import Extra, Law
from bayesmiss.numerics.special import LOG_ROOT_2PI

EXTRA_PRIOR_SCALE = 2.5


def _normal(v: Any, eta: Any, sigma: Any) -> Any:
    return -0.5 * ((v - eta) / sigma) ** 2 - (pt.log(sigma) + LOG_ROOT_2PI)


def _logistic(v: Any, eta: Any) -> Any:
    # Written out, the value and the gradient share one exponential. The halves stop PyTensor from
    # rewriting it as softplus, which takes twice as long.
    signed = (2 * v - 1) * eta
    size = pt.abs(signed)
    return 0.5 * (signed - size) - pt.log(0.5 + 0.5 * pt.exp(-size)) - np.log(2)


def _probit(v: Any, eta: Any) -> Any:
    return pm.logcdf(pm.Normal.dist(), (2 * v - 1) * eta)


def _poisson(v: Any, eta: Any) -> Any:
    return v * eta - pt.exp(eta) - pt.gammaln(v + 1)


def _negative_binomial(v: Any, eta: Any, shape: Any) -> Any:
    log_odds = eta - pt.log(shape)
    ways = pt.gammaln(v + shape) - pt.gammaln(shape) - pt.gammaln(v + 1)
    return ways + v * log_odds - (v + shape) * pt.softplus(log_odds)


def _categorical(v: Any, eta: Any) -> Any:
    """Both are (levels but the first, rows)."""
    return (v * eta).sum(axis=0) - pt.softplus(pt.logsumexp(eta, axis=0))


_DENSITIES: dict[str, Callable[..., Any]] = {
    GAUSSIAN.law.name: _normal,
    BINOMIAL.law.name: _logistic,
    PROBIT.law.name: _probit,
    POISSON.law.name: _poisson,
    NEGATIVE_BINOMIAL.law.name: _negative_binomial,
    CATEGORICAL.law.name: _categorical,
}


def log_density(law: Law, v: Any, x: Any, offset: Any, coefficients: Any, extras: list[Any]) -> Any:
    """``x`` is (terms, rows)."""
    if law.is_categorical:
        eta = coefficients.reshape((v.shape[0], x.shape[0])) @ x
    else:
        eta = coefficients @ x + offset
    return _DENSITIES[law.name](v, eta, *extras)


def extra_variable(part: str, extra: Extra) -> Any:
    """Add it to the current model. PyMC's own value for it is its logarithm, as ours is."""
    if extra.prior == "half_normal":
        return pm.HalfNormal(extra_name(part, extra), EXTRA_PRIOR_SCALE)
    return pm.LogNormal(extra_name(part, extra), 0, EXTRA_PRIOR_SCALE)


def extra_name(part: str, extra: Extra) -> str:
    return f"{part}_{extra.name}_std"
