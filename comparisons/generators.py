"""Simulated data with gaps and known coefficients, for the coverage studies and the tests."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, ndtr

from comparisons.replicates import draw_outcome


def blanked(
    chance: np.ndarray, name: str, rng: np.random.Generator, **columns: Any
) -> pd.DataFrame:
    """The columns, with one of them seen only with the given chance."""
    data = pd.DataFrame(columns)
    return data.assign(**{name: data[name].where(rng.random(len(data)) < chance)})


def paper(case: str, rng: np.random.Generator, n: int = 500) -> pd.DataFrame:
    """Cases of Fang, Zhao and Shao."""
    z = rng.random(n) if case == "A2" else rng.normal(1, 1, n)
    if case == "A2":
        u = rng.normal(2 - 4 * z**2)
        y = rng.normal(-2 + u + z)
        probit = 1 - u + np.abs(y)
    elif case == "noisy":
        # Not the paper's: here the variance's equation crosses zero the other way.
        u = rng.normal(-1 + 0.7 * z**2, 1.8)
        y = rng.normal(-1 + 0.7 * u + z)
        probit = 0.6 + 0.2 * (u - y)
    elif case == "C2":
        u = rng.binomial(1, expit(-2 + 4 * z**2))
        y = rng.normal(-1 + u + z)
        probit = 0.5 - u + y
    else:
        u = rng.normal(-2 + 2 * z**2)
        y = rng.binomial(1, expit(-1 - u + {"B1": 0.1, "B3": 2}[case] * z))
        probit = 2 + u - y
    return blanked(ndtr(probit), "u", rng, y=y, u=u, z=z)


def covariate(family: str, tilt: float, rng: np.random.Generator, n: int = 800) -> pd.DataFrame:
    """A covariate whose being seen depends on the outcome and, by ``tilt``, on itself."""
    z = rng.normal(size=n)
    w = 0.5 * z + rng.normal(size=n)
    u = z + 0.3 * w + 0.7 * rng.normal(size=n)
    y = draw_outcome(family, -0.5 + 0.4 * u + 0.3 * w, rng)
    return blanked(expit(0.8 + 0.4 * y + tilt * u), "u", rng, y=y, u=u, w=w, z=z)


def outcome(family: str, rng: np.random.Generator, n: int = 1500) -> pd.DataFrame:
    """An outcome whose being seen depends on itself, with the shadow variable z."""
    w, z = rng.normal(size=(2, n))
    y = draw_outcome(family, 0.2 + 0.3 * w + (0.5 if family == "poisson" else 1.5) * z, rng)
    return blanked(expit(1.2 - 0.5 * y + 0.5 * w), "y", rng, y=y, w=w, z=z)


def with_surrogate(family: str, rng: np.random.Generator, n: int = 500) -> pd.DataFrame:
    """Cases A1, B1 and C1 of Fang."""
    s = rng.normal(size=n)
    z = rng.normal(1 + 2 * s)
    u = rng.normal(1 - z + 3 * s)
    y = draw_outcome(family, -1 + 0.5 * (u - z) if family == "poisson" else 1 + u + z, rng)
    probit = -2 + y + np.abs(u) + z
    if family == "gaussian":
        probit = -1 + y**2 + 2 * u + np.abs(y) * z
    return blanked(ndtr(probit), "u", rng, y=y, u=u, z=z, s=s)


def counts(binary: bool, slope: float, rng: np.random.Generator, n: int = 1000) -> pd.DataFrame:
    """A Poisson outcome, and a covariate whose being seen depends on z."""
    z = rng.normal(size=n)
    x = rng.binomial(1, expit(slope * z)) if binary else rng.normal(slope * z)
    y = rng.poisson(np.exp(0.2 + 0.5 * x + slope * z))
    return blanked(expit(0.3 + 0.7 * z), "x", rng, y=y, x=x, z=z)


def shadowed(family: str, rng: np.random.Generator, n: int = 1000) -> pd.DataFrame:
    """A shadow z that depends on a continuous w, and a mechanism that is not logistic."""
    w = rng.normal(size=n)
    z = rng.normal(0.5 * w)
    y = draw_outcome(family, 0.2 + 0.3 * w + (0.5 if family == "poisson" else 1.2) * z, rng)
    return blanked(0.2 + 0.75 * ndtr(0.8 - 0.5 * y + 0.4 * w), "y", rng, y=y, w=w, z=z)


def law_of_z(data: pd.DataFrame) -> Any:
    return stats.norm(0.5 * data["w"])


def selected(rho: float, rng: np.random.Generator, n: int = 1000) -> pd.DataFrame:
    """Heckman's model, with the exclusion e."""
    w, e, error, other = rng.normal(size=(4, n))
    seen = 0.4 + 0.5 * w + e + rho * error + np.sqrt(1 - rho**2) * other > 0
    return blanked(seen, "y", rng, y=1 + 0.5 * w + 2 * error, w=w, e=e)


def curved(wrong: str, missing: str, rng: np.random.Generator, n: int = 1000) -> pd.DataFrame:
    """Data in which the default propensity or the default working model lacks a square."""
    a, z = rng.normal(size=(2, n))
    bend = 0.7 * (a**2 - 1)
    x = rng.normal(0.5 * z + (missing == "x") * (bend if wrong == "working" else a))
    y = rng.normal(0.5 * x + 0.5 * z + (missing == "y") * (bend if wrong == "working" else a))
    # Being seen follows the square in both cases; only one propensity model says so.
    chance = expit(0.3 + 0.4 * a + 0.4 * z + 0.8 * bend)
    return blanked(chance, missing, rng, y=y, x=x, z=z, a=a)


def clustered(rng: np.random.Generator, count: int = 100, size: int = 10) -> pd.DataFrame:
    """Clusters share part of the instrument, of the covariate's error and of the outcome's."""
    site = np.arange(count).repeat(size)
    z, e, error = np.sqrt(0.5) * (
        rng.normal(size=(3, count))[:, site] + rng.normal(size=(3, len(site)))
    )
    w = rng.normal(size=len(site))
    u = z + 0.3 * w + 0.7 * e
    y = -0.5 + 0.4 * u + 0.3 * w + error
    return blanked(expit(0.8 + 0.4 * y), "u", rng, y=y, u=u, w=w, z=z, site=site)


def oversampled(rng: np.random.Generator, n: int = 1600) -> pd.DataFrame:
    """Rows with a low outcome are kept with the chance 1/4."""
    data = covariate("gaussian", 0.0, rng, n)
    chance = np.where(data["y"] < -0.5, 0.25, 1)
    return data.assign(weight=1 / chance)[rng.random(n) < chance]


def visits(missing: str, rng: np.random.Generator, n: int = 1000) -> pd.DataFrame:
    """An over-dispersed count over unequal years, and a covariate of three levels."""
    years, z = rng.lognormal(0, 0.5, n), rng.normal(size=n)
    level = np.digitize(z + rng.normal(size=n), [-0.6, 0.6])
    u = rng.normal(z)
    y = rng.poisson(years * np.exp(0.3 * u + 0.2 * level) * rng.gamma(2, 0.5, n))
    driver = u if missing == "y" else np.log1p(y) - 1
    chance = expit(0.8 - 0.6 * driver + 0.3 * np.log(years))
    group = np.array(list("abc"))[level]
    return blanked(chance, missing, rng, y=y, u=u, group=group, z=z, years=years)


def two_arms(rng: np.random.Generator, n: int = 600) -> pd.DataFrame:
    """The baseline's slope is 0 in one arm and 2 in the other, which the formula averages."""
    arm, base = rng.random(n) < 0.5, rng.normal(size=n)
    y = rng.normal(arm + 2 * arm * base)
    return blanked(expit(1 + arm * base), "y", rng, y=y, arm=1.0 * arm, base=base)


def with_more_gaps(generate: Callable[..., pd.DataFrame], rng: np.random.Generator) -> pd.DataFrame:
    data = generate(rng)
    return data.assign(w=data.w.mask(rng.random(len(data)) < 0.25))


def clustered_outcome(rng: np.random.Generator) -> pd.DataFrame:
    site = np.arange(100).repeat(10)
    u, w, error = rng.normal(size=(3, 100))[:, site] + 0.7 * rng.normal(size=(3, len(site)))
    y = -0.5 + 0.4 * u + 0.3 * w + error
    return blanked(expit(0.5 + 0.5 * u), "y", rng, y=y, u=u, w=w, site=site)


def over_dispersed(missing: str, rng: np.random.Generator, n: int = 600) -> pd.DataFrame:
    """A negative binomial outcome of shape 1.5, with ``missing`` missing at random."""
    w, z = rng.normal(size=(2, n))
    u = rng.normal(0.5 * w + z, 0.7)
    y = rng.poisson(np.exp(0.5 + 0.3 * u + 0.3 * w) * rng.gamma(1.5, 1 / 1.5, n))
    driver = w if missing == "y" else np.log1p(y) - 1
    return blanked(expit(0.8 - 0.7 * driver), missing, rng, y=y, u=u, w=w, z=z)


def over_dispersed_covariate(rng: np.random.Generator, n: int = 600) -> pd.DataFrame:
    w = rng.normal(size=n)
    u = rng.poisson(np.exp(1 + 0.5 * w) * rng.gamma(1.5, 1 / 1.5, n))
    y = rng.normal(0.5 + 0.3 * u + 0.3 * w)
    return blanked(expit(1.6 - 0.5 * y), "u", rng, y=y, u=u, w=w)
