"""Large data are cut into blocks, which changes no number."""

import numpy as np
import pandas as pd
import pytest

import bayesmiss as bm
from tests.samples import tight_covariate


@pytest.mark.parametrize("how", ["line", "curve", "levels", "outcome", "sorted"])
@pytest.mark.slow
def test_a_likelihood_in_blocks_is_the_likelihood_in_one_piece(how, monkeypatch):
    data, formula = tight_covariate(700), "y ~ u + I(u**2) + w" if how == "curve" else "y ~ u + w"
    data["weight"] = np.random.default_rng(1).uniform(0.5, 2, len(data))
    if how == "levels":
        data["u"] = pd.cut(data.u, [-9, -0.5, 0.5, 9], labels=list("abc"))
    elif how == "outcome":
        data, formula = data.rename(columns={"u": "v"}), "v ~ z + w"
    elif how == "sorted":
        data = data.sort_values("u")

    def results():
        fit = bm.fit(formula, data, method="selection_mle", instrument="z", weights="weight")
        assert fit.converged
        checks = fit.diagnostics.get("covariate_model_fit", {"statistic": 0})
        return [
            *fit.params,
            *fit.bse,
            fit.diagnostics["maxima"][0]["value"],
            fit.diagnostics["implied_mean"],
            checks["statistic"],
        ]

    whole = results()
    monkeypatch.setattr("bayesmiss.bayes.integration.long_data._BLOCK", 400)

    np.testing.assert_allclose(results(), whole, rtol=1e-4, atol=1e-5)


@pytest.mark.slow
def test_the_prior_and_a_tilt_count_once_across_blocks(monkeypatch):
    data = tight_covariate(300)

    def results():
        priors = {"outcome": {"u": (0, 0.05)}}
        fit = bm.fit(
            "y ~ u + w", data, method="mar_bayes", sampler="laplace", priors=priors, seed=1
        )
        curve = bm.sensitivity("y ~ u + w", data, term="u", kind="selection", delta=[-1, 0, 1])
        return [*fit.params, *curve.tidy().estimate]

    whole = results()
    monkeypatch.setattr("bayesmiss.bayes.integration.long_data._BLOCK", 200)

    np.testing.assert_allclose(results(), whole, atol=1e-4)
