"""Each distribution in PyTensor, and the priors of its extras.

A density takes the responses, the linear predictor and the extras themselves, not their logarithms.
The fits apply none of PyTensor's rewrites, so each value and gradient must be finite as written.
"""

from collections.abc import Callable, Mapping
from itertools import accumulate
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from bayesmiss.bayes.libraries import pm
from bayesmiss.numerics.distribution import Distribution, Extra
from bayesmiss.numerics.special import LOG_ROOT_2PI

EXTRA_PRIOR_SCALE = 2.5


def _normal(v: Any, eta: Any, sigma: Any) -> Any:
    # Whatever is one number is worked out first, which spares passes over the rows.
    return pt.sqr(v - eta) * (-0.5 / sigma**2) - (pt.log(sigma) + LOG_ROOT_2PI)


def _logistic(v: Any, eta: Any) -> Any:
    # Written out, the value and the gradient share one exponential. The halves stop PyTensor from
    # rewriting it as softplus, which takes twice as long.
    signed = (2 * v - 1) * eta
    size = pt.abs(signed)
    return 0.5 * (signed - size) - pt.log(0.5 + 0.5 * pt.exp(-size)) - np.log(2)


def log_normal_cdf(z: Any) -> Any:
    """From the smaller tail, so that both branches are finite for every ``z``.

    In PyMC 5's own, the branch not taken overflows, and the gradient is lost below about -8.
    """
    size = pt.switch(z < 0, -z, z)  # abs would have no slope at 0
    log_tail = pt.log(0.5 * pt.erfcx(size / np.sqrt(2))) - 0.5 * pt.sqr(size)
    return pt.switch(z < 0, log_tail, pt.log1p(-pt.exp(log_tail)))


def _probit(v: Any, eta: Any) -> Any:
    return log_normal_cdf((2 * v - 1) * eta)


def _poisson(v: Any, eta: Any) -> Any:
    return v * eta - pt.exp(eta) - pt.gammaln(v + 1)


def _negative_binomial(v: Any, eta: Any, shape: Any) -> Any:
    log_odds = eta - pt.log(shape)
    ways = pt.gammaln(v + shape) - pt.gammaln(shape) - pt.gammaln(v + 1)
    return ways + v * log_odds - (v + shape) * pt.softplus(log_odds)


def _ordinal(v: Any, eta: Any, *spacings: Any) -> Any:
    """``v`` marks the levels but the first, as (levels - 1, rows)."""
    cuts = pt.stack(list(accumulate(spacings, initial=pt.as_tensor(0.0, dtype="float64"))))
    # The cut under a row's level, and the one over it. The end levels lack one each.
    lower, upper = cuts @ v, cuts[1:] @ v[:-1]
    log = -v.sum(axis=0) * pt.softplus(lower - eta) - (1 - v[-1]) * pt.softplus(eta - upper)
    return log + pt.log1mexp(-pt.stack(spacings)) @ v[:-1] if spacings else log


def _categorical(v: Any, eta: Any) -> Any:
    """Both are (levels but the first, rows)."""
    top = disconnected_grad(pt.maximum(eta.max(axis=0), 0))  # so that no exponential overflows
    return (v * eta).sum(axis=0) - top - pt.log(pt.exp(-top) + pt.exp(eta - top).sum(axis=0))


# By the names of the distributions.
_DENSITIES: dict[str, Callable[..., Any]] = {
    "gaussian": _normal,
    "binomial": _logistic,
    "probit": _probit,
    "poisson": _poisson,
    "negative_binomial": _negative_binomial,
    "ordinal": _ordinal,
    "categorical": _categorical,
}


def log_density(
    distribution: Distribution, v: Any, x: Any, offset: Any, coefficients: Any, extras: list[Any]
) -> Any:
    """``x`` is (terms, rows)."""
    if distribution.is_categorical:
        eta = coefficients.reshape((v.shape[0], x.shape[0])) @ x
    else:
        eta = coefficients @ x
    if offset is not None:
        eta = eta + offset
    return _DENSITIES[distribution.name](v, eta, *extras)


def piecewise_hazard(event: Any, eta: Any, baseline: Any, data: Mapping[str, Any]) -> Any:
    """A row's cumulative baseline is found once, and looked up at each of its nodes."""
    cumulative = (data["exposure"] @ pt.exp(baseline))[data["member"]]
    return event * (baseline[data["event_piece"]] + eta) - cumulative * pt.exp(eta)


def extra_variable(part: str, extra: Extra) -> Any:
    """Add it to the current model. PyMC's own value for it is its logarithm, as ours is."""
    if extra.prior == "half_normal":
        return pm.HalfNormal(extra_name(part, extra), EXTRA_PRIOR_SCALE)
    return pm.LogNormal(extra_name(part, extra), 0, EXTRA_PRIOR_SCALE)


def extra_name(part: str, extra: Extra) -> str:
    return f"{part}_{extra.name}_std"
