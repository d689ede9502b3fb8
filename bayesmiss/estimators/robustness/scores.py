"""Normal scores, which put columns of every kind in one unit, and a benchmark in that unit."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from bayesmiss.families.binomial import BINOMIAL
from bayesmiss.numerics.glm import fit_glm
from bayesmiss.numerics.linalg import Array, independent_columns

_FEWEST_MISSING = 10  # for a benchmark to be more than noise


class Predictor(NamedTuple):
    values: Array
    is_nominal: bool


def normal_scores(values: Array, mass: Array) -> Array:
    """Each value's mean on a standard normal variable that is cut to give the values' shares."""
    place = np.unique(values, return_inverse=True)[1]
    shares = np.bincount(place, mass) / mass.sum()
    cuts = ndtri(np.append(0, shares.cumsum()).clip(0, 1))
    density = np.exp(-(cuts**2) / 2) / np.sqrt(2 * np.pi)
    return np.asarray(-np.diff(density) / shares)[place]


def residual_scores(observed: Array, imputed: Array, weights: tuple[Array, Array]) -> Array:
    """(imputations, rows): (z - the row's mean z) / s, where s² is the unexplained share of var(z).

    Tilting normal imputations by exp(size * score) moves them by ``size`` residual SDs. ``weights``
    are those of the observed rows and of the imputed ones.
    """
    mass = np.append(weights[0], np.tile(weights[1] / len(imputed), len(imputed)))
    z = normal_scores(np.append(observed, imputed), mass)
    own = z[len(observed) :].reshape(imputed.shape)
    within = np.average(own.var(axis=0, ddof=1), weights=weights[1])
    unexplained = np.clip(within / np.average(z**2, weights=mass), 1e-4, 1)
    return np.asarray((own - own.mean(axis=0)) / np.sqrt(unexplained))


def benchmark(
    missing: Array, predictors: Mapping[str, Predictor], weights: Array
) -> tuple[float, str]:
    """The strongest observed predictor of being missing, as a size of departure, and its name.

    That is the largest |coefficient| * sqrt(1 - R²) in a logistic regression on normal scores, with
    R² the predictor's on the others. It is NaN with no predictor, few events or no finite fit.
    """
    names = [""]
    columns = [np.ones(len(missing))]
    for name, (values, nominal) in predictors.items():
        parts = [values == level for level in np.unique(values)[1:]] if nominal else [values]
        names += [name] * len(parts)
        columns += [normal_scores(part, weights) for part in parts]
    x = np.column_stack(columns)
    kept = sorted({0, *independent_columns(x)})
    if len(kept) < 2 or missing.sum() < _FEWEST_MISSING:
        return np.nan, ""
    x = x[:, kept]
    fit = fit_glm(BINOMIAL.distribution, x, missing * 1.0, weights)
    if fit.divergence is not None:
        return np.nan, ""
    products = (x.T * weights) @ x
    unexplained = 1 / (np.diag(np.linalg.inv(products)) * np.diag(products))
    sizes = (np.abs(fit.theta) * np.sqrt(unexplained))[1:]
    return float(sizes.max()), names[kept[1 + sizes.argmax()]]
