"""What the search for departures from missing at random adds to a comparison."""

import numpy as np
import pandas as pd
from scipy.special import expit

import bayesmiss as bm
from comparisons.benchmarks.scale import beside, gigabytes
from comparisons.benchmarks.timing import cpu, figures, in_new_process

MODELS = {
    "linear": ("y", "gaussian"),
    "logistic": ("event", "binomial"),
    "Cox": ("Surv(time, died)", "cox"),
}
TERMS = "u + v + w0 + w1 + w2"


def cohort(n: int) -> pd.DataFrame:
    """Five covariates, of which one lacks 30% of its values and another 10%."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 5)), columns=TERMS.split(" + "))
    eta = 0.3 * data.sum(axis=1)
    time = rng.exponential(np.exp(-eta))
    return data.assign(
        u=data.u.where(rng.random(n) < expit(1 + data.w0)),
        v=data.v.where(rng.random(n) < 0.9),
        y=rng.normal(eta),
        event=rng.binomial(1, expit(eta)),
        time=time.clip(max=1),
        died=1 * (time < 1),
    )


def added(model: str, n: int) -> dict[str, str]:
    outcome, family = MODELS[model]
    data = cohort(n)
    imputing, fit = cpu(lambda: bm.fit(f"{outcome} ~ {TERMS}", data, family=family), 3)
    searching, _ = cpu(lambda: fit.robustness("u"), 3)
    return beside(f"`robustness` of a fit, {model}, n = {n:,}", "`mi`", searching, imputing)


def robustness() -> list[dict[str, str]]:
    return [added(model, n) for model in MODELS for n in (1000, 10_000)]


def whole_comparison(model: str) -> dict[str, str]:
    outcome, family = MODELS[model]
    data = cohort(100_000)
    spent, c = cpu(lambda: bm.compare(f"{outcome} ~ {TERMS}", data, family=family, jobs=1), 1)
    if not c.robustness().interval(0.5)[0] < c.robustness().interval(0)[0]:
        raise AssertionError("No departure was tried.")
    return {"Model": model, "Seconds": figures(spent), "Peak GB": figures(gigabytes())}


def large_comparison() -> list[dict[str, str]]:
    return [in_new_process(whole_comparison, "logistic")]


GROUPS = {each.__name__: each for each in (robustness, large_comparison)}
