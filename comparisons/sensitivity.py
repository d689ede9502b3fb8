"""Coverage of the sensitivity curves at the delta that made the data, in 500 replicates.

Run as ``python -m comparisons.sensitivity``. A shift's truth is the formula's fit to two million
rows before deletion, which is not the generator's own coefficients.
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.special import expit, logit

import bayesmiss as bm
from comparisons.replicates import draw_outcome, publish, replicate

SHIFTS = ("continuous covariate", "logistic outcome", "binary covariate", "missing outcome")


def family_of(case: str) -> str:
    return "binomial" if case == "logistic outcome" else "gaussian"


def shifted(
    case: str, n: int, rng: np.random.Generator, delta: float = 1.0
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The data before and after deletion. The missing values are moved once the outcome is set."""
    z = rng.normal(size=n)
    u = rng.binomial(1, expit(0.5 * z)) if case == "binary covariate" else rng.normal(0.5 * z)
    y = draw_outcome(family_of(case), 0.5 * u + 0.5 * z, rng)
    name = "y" if case == "missing outcome" else "u"
    gone = rng.random(n) > expit(0.5 + 0.5 * z + 0.5 * y * (name == "u"))
    whole = pd.DataFrame({"y": y, "u": u, "z": z}).astype(float)
    if case == "binary covariate":
        log_odds = logit(expit(0.5 * z)) + 0.5 * (y - 0.5 * z) - 0.125
        whole.loc[gone, "u"] = rng.binomial(1, expit(log_odds + delta))[gone]
    else:
        whole.loc[gone, name] += delta
    return whole, whole.assign(**{name: whole[name].mask(gone)})


def truth_of(case: str, n: int = 2_000_000) -> pd.Series:
    family = sm.families.Binomial() if family_of(case) == "binomial" else None
    whole = shifted(case, n, np.random.default_rng(0))[0]
    return sm.GLM.from_formula("y ~ u + z", whole, family=family).fit().params


def selected(delta: float, n: int, rng: np.random.Generator) -> pd.DataFrame:
    x = rng.normal(size=n)
    y = rng.normal(0.5 * x)
    seen = rng.random(n) < expit(0.5 + 0.5 * x + delta * y)
    return pd.DataFrame({"y": np.where(seen, y, np.nan), "x": x})


def _at(formula: str, data: pd.DataFrame, terms: Any, **keywords: Any) -> pd.DataFrame:
    return pd.concat(bm.sensitivity(formula, data, term=term, **keywords).tidy() for term in terms)


def one_shift(case: str, rng: np.random.Generator) -> pd.DataFrame:
    data, seed = shifted(case, 500, rng)[1], int(rng.integers(2**31))
    options = {"kind": "shift", "family": family_of(case), "imputations": 20, "seed": seed}
    return _at("y ~ u + z", data, ["Intercept", "u", "z"], delta=1, **options)


def one_selection(method: str, rng: np.random.Generator) -> pd.DataFrame:
    delta = rng.normal(0, 0.5)
    return _at("y ~ x", selected(delta, 1000, rng), ["Intercept", "x"], delta=delta, method=method)


def main() -> None:
    studies = [(f"shift, {case}", partial(one_shift, case), truth_of(case)) for case in SHIFTS]
    for method in ("calibrated_ipw", "selection_mle"):
        truth = pd.Series({"Intercept": 0, "x": 0.5})
        studies.append((f"selection, by {method}", partial(one_selection, method), truth))
    rows = []
    for name, function, truth in studies:
        table = pd.concat(replicate(function, name, 500))
        for term, own in table.groupby("term", sort=False):
            covered = (own.conf_low <= truth[term]) & (truth[term] <= own.conf_high)
            rows.append(
                {
                    "study": name,
                    "term": term,
                    "truth": truth[term],
                    "failed": (~own.converged).sum(),
                }
                | {"bias": own.estimate.mean() - truth[term], "sd": own.estimate.std()}
                | {"mean_se": own.std_error.mean(), "coverage": covered.mean()}
            )
    publish("sensitivity", rows)


if __name__ == "__main__":
    main()
