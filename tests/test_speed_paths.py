"""Every short cut gives the answer of the long way round."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from scipy.special import expit

import bayesmiss as bm
from bayesmiss.numerics.linalg import dependent_columns, triangular_factor
from bayesmiss.numerics.quadrature import empirical_rule

pytestmark = pytest.mark.filterwarnings("ignore::bayesmiss.BayesmissWarning")


def sample(n):
    rng = np.random.default_rng(0)
    z, w = rng.normal(size=(2, n))
    u = rng.normal(z, 0.7)
    y = rng.normal(0.5 * u + w)
    return pd.DataFrame(
        {"y": y, "u": np.where(rng.random(n) < expit(1 + w), u, np.nan), "w": w, "z": z}
    )


def test_laplace_gives_the_posterior_of_nuts():
    fast, slow = (
        bm.fit("y ~ u + w", sample(1500), method="mar_bayes", sampler=name, seed=1)
        for name in ("laplace", "nuts")
    )

    assert fast.converged and "NUTS" not in " ".join(fast.notes)
    assert (abs(fast.params - slow.params) < 0.15 * slow.bse).all()
    np.testing.assert_allclose(fast.bse, slow.bse, rtol=0.1)


def test_laplace_falls_back_where_the_posterior_is_far_from_normal():
    fit = bm.fit("y ~ u + w", sample(14), method="mar_bayes", sampler="laplace", seed=1)

    assert "NUTS" in " ".join(fit.notes + fit.warnings)


def test_a_method_is_the_same_alone_in_company_and_in_another_process():
    data, names = sample(400), ["complete_case", "acc2", "xz2", "aipw", "mi", "adjusted_score"]
    one, two = (
        bm.compare("y ~ u + w", data, methods=names, instrument="z", seed=1, jobs=jobs)
        for jobs in (1, 2)
    )

    pd.testing.assert_frame_equal(one.tidy(), two.tidy())
    for name in names:
        alone = bm.fit("y ~ u + w", data, method=name, instrument="z", seed=1)
        np.testing.assert_allclose([alone.params, alone.bse], [one[name].params, one[name].bse])
        assert alone.warnings == one[name].warnings


def test_pymc_is_imported_only_for_its_own_methods():
    script = """
import sys, numpy as np, bayesmiss as bm
data = bm.scenarios["augmented-1"].draw(300, np.random.default_rng(0))[0]
bm.compare("y ~ x + z", data, methods=["complete_case", "xz2", "mi", "aipw"]).summary()
print(sorted({"pymc", "pytensor", "arviz", "numba"} & set(sys.modules)))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"


@pytest.mark.parametrize("terms", ["w * z", "0 + w + w:z:u", "I(w**2) + np.exp(z) + u:I(z - 1)"])
def test_plain_terms_make_the_design_that_formulaic_makes(terms):
    data = sample(100).dropna()
    design = model_matrix(terms, data)

    fit = bm.fit(f"y ~ {terms}", data, method="complete_case")

    assert list(fit.params.index) == list(design.columns)
    np.testing.assert_allclose(fit.params, np.linalg.lstsq(design.to_numpy(), data.y)[0])


def test_the_rule_for_many_rows_sums_smooth_functions():
    z = np.random.default_rng(0).lognormal(0, 0.5, (40_000, 1))

    rule = empirical_rule(z, np.ones(len(z)), np.array([False]), 1)

    assert len(rule.weights) == 64
    np.testing.assert_allclose(rule.weights @ np.cos(rule.nodes), np.cos(z).sum(), rtol=1e-6)
    np.testing.assert_allclose(rule.at_rows(np.cos(rule.nodes)), np.cos(z), atol=1e-5)


@pytest.mark.parametrize("how", ["line", "curve", "levels", "outcome", "sorted"])
def test_a_likelihood_in_blocks_is_the_likelihood_in_one_piece(how, monkeypatch):
    data, formula = sample(700), "y ~ u + I(u**2) + w" if how == "curve" else "y ~ u + w"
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
    monkeypatch.setattr("bayesmiss.bayes.long_data._BLOCK", 400)

    np.testing.assert_allclose(results(), whole, rtol=1e-4, atol=1e-5)


def test_the_prior_and_a_tilt_count_once_across_blocks(monkeypatch):
    data = sample(300)

    def results():
        priors = {"outcome": {"u": (0, 0.05)}}
        fit = bm.fit(
            "y ~ u + w", data, method="mar_bayes", sampler="laplace", priors=priors, seed=1
        )
        curve = bm.sensitivity("y ~ u + w", data, term="u", kind="selection", delta=[-1, 0, 1])
        return [*fit.params, *curve.tidy().estimate]

    whole = results()
    monkeypatch.setattr("bayesmiss.bayes.long_data._BLOCK", 200)

    np.testing.assert_allclose(results(), whole, atol=1e-4)


def test_a_tall_matrix_factored_in_blocks_keeps_its_rank():
    x = np.random.default_rng(0).normal(size=(30_002, 6))
    np.testing.assert_allclose(abs(triangular_factor(x)), abs(np.linalg.qr(x, mode="r")), atol=1e-9)
    # A column can be all zeros in a block, and the last block has fewer rows than columns.
    x[:-1, 3], x[:, 5] = 0, x[:, 0] - x[:, 2]

    assert dependent_columns(x) == [0, 2, 5]
