"""How often the verdict is "disagree": when it should not be, and when it should.

Run as ``python -m comparisons.agreement [verdicts] [true_models]``.
"""

import sys
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import bayesmiss as bm
from comparisons.replicates import draw_outcome, publish, replicate

TIGHT = {"outcome": {"u": (0, 0.1)}}


def completely_at_random(family: str, rng: np.random.Generator, n: int = 500) -> pd.DataFrame:
    """Every method's assumption holds."""
    z = rng.normal(size=n)
    w = 0.3 * z + rng.normal(size=n)
    u = z + 0.3 * w + rng.normal(size=n)
    y = draw_outcome(family, -0.5 + 0.5 * u + 0.5 * w, rng)
    return pd.DataFrame({"y": y, "u": np.where(rng.random(n) < 0.3, np.nan, u), "w": w, "z": z})


def study_one(rng: np.random.Generator, n: int = 1000) -> pd.DataFrame:
    """Study 1 of Che, Han and Lawless: complete cases are right, missing at random is not."""
    seen = rng.random(n) < 0.5
    noise = rng.multivariate_normal(np.zeros(3), 0.25 + 0.75 * np.eye(3), size=n)
    y, x, z = (noise + np.outer(seen, [0.2, 1, 0])).T
    return pd.DataFrame({"y": y, "x": np.where(seen, x, np.nan), "z": z})


def null_verdicts(family: str, methods: list[Any], rng: np.random.Generator) -> pd.DataFrame:
    data = completely_at_random(family, rng)
    return bm.compare(
        "y ~ u + w", data, family=family, instrument="z", methods=methods, robustness=False
    ).agreement()


def under_a_true_model(family: str, by_outcome: bool, rng: np.random.Generator) -> dict[str, bool]:
    """What the default comparison finds where it should find nothing."""
    n, (w, e) = 500, rng.normal(size=(2, 500))
    u = 0.3 * w + e
    y = draw_outcome(family, -0.5 + 0.5 * u + 0.5 * w, rng)
    seen = rng.random(n) < expit(0.85 - 0.7 * by_outcome * (y - y.mean()) / y.std())
    data = pd.DataFrame({"y": y, "u": np.where(seen, u, np.nan), "w": w})
    methods = ["mar_mle", "mi", "calibrated_ipw"] if by_outcome else None
    c = bm.compare("y ~ u + w", data, family=family, methods=methods, robustness=False)
    found = {"any disagreement": (c.agreement().verdict == "disagree").any()}
    for label, fit in c.fits.items():
        found[f"{label} warns"] = bool(fit.warnings)
        if "sandwich_ratio" in fit.diagnostics:
            found[f"{label} keeps its errors"] = "robust (HC3)" not in " ".join(fit.notes)
    return found


def true_models() -> None:
    rows = []
    for family, by_outcome in product(("gaussian", "binomial", "poisson"), (False, True)):
        gaps = "by the outcome" if by_outcome else "by chance"
        found = replicate(partial(under_a_true_model, family, by_outcome), f"{family} {gaps}", 300)
        shares = pd.DataFrame(found).astype(float).mean()
        rows += [
            {"family": family, "gaps": gaps, "finding": k, "share": v} for k, v in shares.items()
        ]
    publish("true_models", rows)


def power_verdicts(rng: np.random.Generator) -> pd.DataFrame:
    return bm.compare("y ~ x + z", study_one(rng), methods=["complete_case", "mar_mle"]).agreement()


def tally(study: str, tables: list[pd.DataFrame], pair: tuple[str, ...] = ()) -> dict[str, Any]:
    """Count the data sets with any "disagree", in one pair of methods or in all."""
    if pair:
        tables = [t[(t.method_a == pair[0]) & (t.method_b == pair[1])] for t in tables]
    return {
        "study": study,
        "pair": " / ".join(pair) or "any",
        "data_sets": len(tables),
        "disagree": sum((t.verdict == "disagree").any() for t in tables),
        "untested": sum((t.verdict == "untested").any() for t in tables),
    }


def verdicts() -> None:
    rows = []
    for family in ("gaussian", "binomial", "poisson"):
        name = f"null, {family}"
        trio = partial(null_verdicts, family, ["complete_case", "mar_mle", "adjusted_score"])
        rows.append(tally(name, replicate(trio, name, 300)))
    for family in ("gaussian", "binomial"):
        for prior, priors in [("default", None), ("tight", TIGHT)]:
            name = f"null, {family}, {prior} prior"
            methods = ["complete_case", "mar_mle", bm.method("mar_bayes", priors=priors)]
            tables = replicate(partial(null_verdicts, family, methods), name, 100)
            rows += [tally(name, tables, (other, "mar_bayes")) for other in methods[:2]]
    rows.append(tally("Study 1", replicate(power_verdicts, "Study 1", 300)))
    publish("agreement", rows)


if __name__ == "__main__":
    for group in sys.argv[1:] or ["verdicts", "true_models"]:
        {"verdicts": verdicts, "true_models": true_models}[group]()
