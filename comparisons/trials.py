"""Coverage in trials with repeated visits.

Run as ``python -m comparisons.trials [STUDY ...]``.
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import bayesmiss as bm
from comparisons.studies import Study, run_studies

FORMULA = "y ~ 0 + C(visit) + C(visit):arm + C(visit):base"
VISITS = {"subject": "id", "visit": "visit"}
EFFECT, CONTROL = "C(visit)[4]:arm[T.treated]", "C(visit)[4]"
MEANS = np.array([[-0.3, -0.6, -0.8, -1.0], [-0.5, -1.1, -1.6, -2.0]])
SDS = np.array([1.0, 1.25, 1.5, 1.75])
COVARIANCE = np.outer(SDS, SDS) * (0.3 + 0.7 * 0.6 ** abs(np.subtract.outer(*[np.arange(4)] * 2)))
TRUTH = {EFFECT: -1.0, CONTROL: -1.0}
DELTA, SHIFT = -0.6, 1.5


def trial(
    rng: np.random.Generator,
    n: int = 200,
    *,
    errors: str = "normal",
    delta: float = 0.0,
    shift: float = 0.0,
    keep_rows: bool = False,
) -> pd.DataFrame:
    """Those who did worse at a visit more often leave after it: about 28% in all.

    ``delta`` makes leaving depend on the unseen outcome. ``shift`` is added to the outcomes of the
    treated once they have left, which shows only with ``keep_rows``.
    """
    arm, base = np.arange(n) % 2, rng.normal(size=n)
    noise = rng.normal(size=(n, 4))
    if errors == "skewed":
        noise = (rng.gamma(2, size=(n, 4)) - 2) / np.sqrt(2)
    y = MEANS[arm] + 0.5 * base[:, None] + noise @ np.linalg.cholesky(COVARIANCE).T
    if errors == "binary":
        y = 1.0 * (y > -1)
    previous = y[:, :-1] if errors != "binary" else 2 * y[:, :-1] - 2
    stays = rng.random((n, 3)) < expit(1.9 - 0.5 * previous - 0.3 * arm[:, None] + delta * y[:, 1:])
    seen = np.column_stack([np.ones(n, dtype=bool), np.logical_and.accumulate(stays, axis=1)])
    data = pd.DataFrame(
        {
            "id": np.repeat(np.arange(n), 4),
            "visit": np.tile([1, 2, 3, 4], n),
            "arm": np.repeat(np.array(["control", "treated"])[arm], 4),
            "base": np.repeat(base, 4),
            "y": (y + shift * ~seen * arm[:, None]).ravel(),
        }
    )
    return data if keep_rows else data[seen.ravel()]


def last_visit(**design: object) -> dict[str, float]:
    """The truth: statsmodels's regression at the last visit of 400,000 subjects, all seen."""
    import statsmodels.api as sm

    whole = trial(np.random.default_rng(0), 400_000, keep_rows=True, **design).query("visit == 4")
    family = sm.families.Binomial() if design.get("errors") == "binary" else sm.families.Gaussian()
    found = sm.GLM.from_formula("y ~ arm + base", whole, family=family).fit().params
    return {EFFECT: found["arm[T.treated]"], CONTROL: found["Intercept"]}


def studies() -> dict[str, Study]:
    at_random = ("mmrm", "conditional_mean", bm.method("mi", imputations=20), "ipw")
    small = ("mmrm", bm.method("mmrm", "kenward_roger", df="kenward_roger"))
    short = {"draws": 400, "chains": 2}
    selection = bm.method("selection_mle", fixed_delta=DELTA)
    return {
        "at random": Study(trial, FORMULA, TRUTH, at_random, VISITS, 1000),
        "24 subjects": Study(partial(trial, n=24), FORMULA, TRUTH, small, VISITS, 1000),
        "skewed": Study(partial(trial, errors="skewed"), FORMULA, TRUTH, at_random, VISITS, 500),
        "binary": Study(
            partial(trial, n=400, errors="binary"),
            FORMULA,
            last_visit(errors="binary"),
            ("ipw",),
            VISITS | {"family": "binomial"},
        ),
        "shift": Study(
            trial,
            FORMULA,
            {EFFECT: last_visit(shift=SHIFT)[EFFECT]},
            ("mmrm",),
            VISITS,
            curve={"term": EFFECT, "delta": SHIFT, "where": "arm == 'treated'"},
        ),
        "selection": Study(partial(trial, delta=DELTA), FORMULA, TRUTH, (selection,), VISITS, 500),
        "posterior": Study(
            trial, FORMULA, TRUTH, (bm.method("mar_bayes", **short), "mmrm"), VISITS, 100
        ),
        "posterior, selection": Study(
            partial(trial, delta=DELTA),
            FORMULA,
            TRUTH,
            (bm.method("selection_bayes", fixed_delta=DELTA, **short),),
            VISITS,
            100,
        ),
    }


if __name__ == "__main__":
    run_studies("trials", studies())
