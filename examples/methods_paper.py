"""For a methods paper: pit a new estimator against the others, on a scenario of your own."""

import numpy as np
import pandas as pd
from scipy.special import expit

import bayesmiss as bm


def mean_imputation(formula, data):
    """Replace each missing value by its column's mean."""
    fit = bm.fit(formula, data.fillna(data.mean()), method="complete_case")
    return bm.Estimate(fit.params, fit.cov_params())


def generate(n, rng):
    z = rng.normal(size=n)
    u = rng.normal(0.7 * z)
    y = rng.normal(0.5 * u + 0.5 * z)
    observed = rng.random(n) < expit(0.5 + y)
    return pd.DataFrame({"y": y, "u": np.where(observed, u, np.nan), "u_full": u, "z": z})


bm.register("mean_imputation", mean_imputation, assumption="naive")
truth = {"Intercept": 0, "u": 0.5, "z": 0.5}
scenario = bm.Scenario(generate, "y ~ u + z", truth, name="missingness that follows the outcome")

methods = ["complete_case", "mi", "aipw", "mean_imputation"]
study = bm.simulate(scenario, methods=methods, n=[200, 800], replicates=50)
print(study)
study.plot("u").savefig("methods-study.png")
study.report("study.html")
