"""Seeded data sets with known coefficients."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from comparisons.replicates import draw_outcome

FILES = Path(__file__).parent / "files"
REFERENCE = Path(__file__).parent / "reference"


def reference(name):
    return pd.read_csv(REFERENCE / f"{name}.csv")


def external(name):
    """The papers' own data may not be redistributed, so their tests run only where it is."""
    path = Path(__file__).parents[2] / "shared" / "data" / "external" / f"{name}.csv"
    if not path.exists():
        pytest.skip("the paper's data are not here")
    return pd.read_csv(path)


def hide(data, names, chance_seen, rng):
    data = data.astype(dict.fromkeys([names] if isinstance(names, str) else names, float))
    data.loc[rng.random(len(data)) > chance_seen, names] = np.nan
    return data


def missing_covariate(n=400, family="gaussian", *, direct=0.0, strength=1.0, tilt=0.0, seed=0):
    """y on (1, u, w, z) has coefficients (-0.5, 0.5, 0.5, direct); z is an instrument for u."""
    rng = np.random.default_rng(seed)
    z = rng.normal(size=n)
    w = 0.3 * z + rng.normal(size=n)
    u = strength * z + 0.3 * w + rng.normal(size=n)
    y = draw_outcome(family, -0.5 + 0.5 * u + 0.5 * w + direct * z, rng)
    data = pd.DataFrame({"y": y, "u": u, "w": w, "z": z})
    return hide(data, "u", expit(1 + tilt * (u - y)), rng)


def missing_outcome(n=600, family="gaussian", *, base=0.2, tilt=-0.5, seed=0):
    """y on (1, w, z) has coefficients (base, 0.3, 0.8); z is a shadow variable."""
    rng = np.random.default_rng(seed)
    w, z = rng.normal(size=(2, n))
    y = draw_outcome(family, base + 0.3 * w + 0.8 * z, rng)
    chance = expit(0.8 + tilt * (y - y.mean()) / y.std() + 0.5 * w)
    return hide(pd.DataFrame({"y": y, "w": w, "z": z}), "y", chance, rng)


def trial(n, slopes=(1, 1), seed=0):
    """Complete data in which treatment adds 1, and the baseline has a slope in each arm."""
    rng = np.random.default_rng(seed)
    treated, base = rng.random(n) < 0.5, rng.normal(size=n)
    y = rng.normal(treated + np.where(treated, slopes[1], slopes[0]) * base)
    return pd.DataFrame({"y": y, "arm": np.where(treated, "treated", "control"), "base": base})


def warns(fit, kind, severity="warning", about=None):
    found = fit._record.estimate.findings.items
    alike = [each for each in found if (each.kind, each.severity) == (kind, severity)]
    return any(about is None or about in each.columns for each in alike)


def says(fit, words):
    """For a test whose subject is the wording: a cause, a count or a remedy."""
    return any(words in sentence for sentence in fit.warnings)


def assert_recovers(fit, truth, within=3.5):
    assert fit.converged, fit.warnings
    errors = (fit.params - pd.Series(truth)) / fit.bse
    assert (errors.abs() < within).all(), errors


def curved(n, seed=0):
    """Complete data in which u is skewed and its effect is not the line that formulas give it."""
    rng = np.random.default_rng(seed)
    w, u = rng.normal(size=n), rng.gamma(3, 0.5, n)
    return pd.DataFrame(
        {"y": 2 * np.log(u + 0.2) + 0.3 * w + rng.normal(0, 0.4, n), "u": u, "w": w}
    )


def over_dispersed(n=3000):
    """The slope of x is 0.1, and its gaps are by chance."""
    rng = np.random.default_rng(0)
    x, w = rng.normal(size=(2, n))
    y = rng.poisson(np.exp(1.5 + 0.1 * x + 0.2 * w) * rng.exponential(size=n))
    return hide(pd.DataFrame({"y": y, "x": x, "w": w}), "x", 0.7, rng)


def two_arms(seed=0, n=300):
    rng = np.random.default_rng(seed)
    arm, w, u = rng.integers(2, size=n), *rng.normal(size=(2, n))
    y = rng.normal(2 * arm + w + u)
    data = pd.DataFrame({"y": y, "arm": arm, "w": w, "u": u, "b": 1 + (y > 1.5)})
    return data.assign(**{f"{c}m": data[c].where(rng.random(n) < 0.7) for c in "yub"})


def tight_covariate(n):
    rng = np.random.default_rng(0)
    z, w = rng.normal(size=(2, n))
    u = rng.normal(z, 0.7)
    y = rng.normal(0.5 * u + w)
    return pd.DataFrame(
        {"y": y, "u": np.where(rng.random(n) < expit(1 + w), u, np.nan), "w": w, "z": z}
    )


def reweighted(problem, weights):
    """With weights that are not rescaled, and that no method is told of."""
    return replace(problem, sampling=replace(problem.sampling, weights=weights))
