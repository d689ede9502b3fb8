"""Coverage and false disagreements for marginal risk differences and for each family.

Run as ``python -m comparisons.quantities [STUDY ...]``. Every method in a study is valid there, so
any disagreement is false. ``--again`` takes fresh replicates, for a near miss.
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, ndtr

import bayesmiss as bm
from comparisons.generators import blanked
from comparisons.studies import Study, run_studies

CUTS = (-0.8, 0.3, 1.4)
TRUTHS = {
    "ordinal": {"u": 0.6, "w": 0.4},
    "probit": {"Intercept": -0.3, "u": 0.4, "w": 0.3},
    "risk_ratio": {"Intercept": -1.3, "u": 0.2, "w": 0.15},
    "negative_binomial": {"Intercept": 0.5, "u": 0.3, "w": 0.3},
}
TILT = -0.6  # on the log odds of being seen, for a unit of u
CHAINED = bm.method("mi", imputations=20)
COMPATIBLE = bm.method("mi", "compatible", engine="compatible", imputations=20)
_SHORT = {"draws": 400, "chains": 2}


def of_family(family: str, gaps: str, rng: np.random.Generator, n: int = 600) -> pd.DataFrame:
    """``gaps`` says which column is missing, and by what. z is an instrument for u."""
    w, z = rng.normal(size=(2, n))
    u, truth = rng.normal(0.5 * w + z, 0.7), TRUTHS[family]
    eta = truth.get("Intercept", 0) + truth["u"] * u + truth["w"] * w
    if family == "ordinal":
        y = np.digitize(eta + rng.logistic(size=n), CUTS)
    elif family == "negative_binomial":
        y = rng.poisson(np.exp(eta) * rng.gamma(1.5, 1 / 1.5, n))
    else:
        y = 1.0 * (rng.random(n) < (ndtr(eta) if family == "probit" else np.exp(eta)))
    size = np.log1p(y) if family == "negative_binomial" else y / y.max() * 1.5
    log_odds = {"u by y": 1.5 - 0.8 * size, "u by u": 0.9 + TILT * u, "y by u": 0.9 + TILT * u}
    return blanked(expit(log_odds[gaps]), gaps[0], rng, y=y, u=u, w=w, z=z)


def confounded(rng: np.random.Generator, n: int = 800) -> pd.DataFrame:
    """The confounder u is missing by the outcome and the exposure."""
    w, z = rng.normal(size=(2, n))
    u = rng.normal(0.5 * w + z, 0.7)
    a = rng.binomial(1, expit(0.6 * u))
    y = rng.binomial(1, expit(-1 + 0.7 * a + 0.6 * u + 0.3 * w))
    return blanked(expit(1.3 - y + 0.4 * a), "u", rng, y=y, a=a, u=u, w=w, z=z)


def true_risks() -> dict[str, float]:
    rest = stats.norm(0, np.sqrt(0.6**2 * (1 + 0.7**2) + (0.6 * 0.5 + 0.3) ** 2))
    low, high = (rest.expect(lambda x, a=a: expit(-1 + 0.7 * a + x)) for a in (0, 1))
    return {
        "mean[a=0]": low,
        "mean[a=1]": high,
        "difference[a=1]": high - low,
        "log_ratio[a=1]": np.log(high / low),
    }


def studies() -> dict[str, Study]:
    weighting = ("calibrated_ipw", "ipw", "aipw", "instrumented_ipw")
    risks = partial(Study, confounded, "y ~ a + u + w", true_risks())
    asked = {"family": "binomial", "instrument": "z", "estimand": bm.marginal("a")}
    found = {
        "marginal": risks(("mar_mle", CHAINED, COMPATIBLE, *weighting), asked),
        "marginal, posterior": risks((bm.method("mar_bayes", **_SHORT),), asked, 100),
    }
    for family, truth in TRUTHS.items():
        own = {"family": family, "instrument": "z"}
        # The default mechanism is linear in the outcome, and the counts' true one is not.
        mechanism = {"mechanism": "np.log1p(y) + u"} if family == "negative_binomial" else {}
        selection = bm.method("selection_mle", **mechanism)
        others = ("acc", "acc2", "xz1", "xz2") if family == "risk_ratio" else ()
        by_y, by_u, outcome = (
            partial(Study, partial(of_family, family, gaps), "y ~ u + w", truth)
            for gaps in ("u by y", "u by u", "y by u")
        )
        instrumented = bm.method("instrumented_ipw", **mechanism)
        methods = ("mar_mle", selection, CHAINED, *weighting[:3], instrumented)
        found[f"{family}, u by y"] = by_y(methods, own)
        found[f"{family}, u by u"] = by_u(
            ("complete_case", *others), own, curve={"term": "u", "delta": TILT}
        )
        found[f"{family}, y by u"] = outcome(
            ("mar_mle", CHAINED, COMPATIBLE, *weighting[:3]), {"family": family}
        )
        if family == "risk_ratio":
            stand_in = {"family": family, "surrogate": "z"}
            found[f"{family}, surrogate"] = by_u(("surrogate",), stand_in)
            continue
        sampled = (
            bm.method("mar_bayes", **_SHORT),
            bm.method("selection_bayes", **_SHORT, **mechanism),
        )
        found[f"{family}, posterior"] = by_y(sampled, own, 100)
    return found


if __name__ == "__main__":
    run_studies("quantities", studies())
