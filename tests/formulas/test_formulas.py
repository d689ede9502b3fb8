"""How a formula is written, and what its columns are called, must not change the answer."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from formulaic import model_matrix
from scipy.special import expit

import bayesmiss as bm
from tests.samples import assert_recovers, hide, missing_covariate, tight_covariate, warns

DATA = missing_covariate()


@pytest.mark.parametrize("name", ["Sum", "Diff", "Treatment", "Poly", "contr", "scale", "int"])
def test_a_column_may_share_its_name_with_a_formula_function(name):
    data = DATA.assign(g=DATA.index % 3)
    for column, terms in [("w", "u + {0} + I({0}**2)"), ("g", "u + C({0})")]:
        renamed = data.rename(columns={column: name})

        fit = bm.fit(f"y ~ {terms.format(name)}", renamed, method="complete_case")

        expected = smf.ols(f"y ~ {terms.format(column)}", data).fit().params
        np.testing.assert_allclose(np.sort(fit.params), np.sort(expected))


def test_a_sum_of_booleans_counts_them():
    data = DATA.assign(a=DATA.w > 0, b=DATA.z > 0)

    fit = bm.fit("y ~ u + I(a + b)", data, method="complete_case")

    expected = smf.ols("y ~ u + k", data.assign(k=1 * data.a + 1 * data.b)).fit()
    np.testing.assert_allclose(fit.params, expected.params)


@pytest.mark.parametrize("method", ["mar_mle", "selection_mle", "adjusted_score", "xz2", "el"])
def test_default_models_take_a_transformed_covariate_as_the_formula_does(method):
    data = DATA.assign(income=np.exp(DATA.w))

    one, other = (
        bm.fit(formula, data, method=method, instrument="z")
        for formula in ("y ~ u + w", "y ~ u + np.log(income)")
    )

    np.testing.assert_allclose(one.params, other.params, atol=1e-5)


def test_a_transformed_response_in_a_covariate_model_is_transformed_once():
    data, keywords = (
        DATA.assign(income=np.exp(DATA.w + 9)),
        {"method": "surrogate", "surrogate": "z"},
    )

    fit = bm.fit("y ~ u + np.log(income)", data, covariate_model="np.log(income) ~ z", **keywords)

    np.testing.assert_allclose(
        fit.params.iloc[1:], bm.fit("y ~ u + w", data, **keywords).params.iloc[1:]
    )


@pytest.mark.parametrize("term", ["I(u == 2)", "I(u >= 3)"])
@pytest.mark.slow
def test_a_missing_score_that_the_formula_compares_is_a_category(term):
    rng = np.random.default_rng(0)
    u, w = rng.integers(1, 5, 2000), rng.normal(size=2000)
    y = rng.normal(1 + 2 * (u == 2 if "==" in term else u >= 3) + w)
    data = hide(pd.DataFrame({"y": y, "u": u, "w": w}), "u", 0.5, rng)

    fit = bm.fit(f"y ~ {term} + w", data, method="mar_mle")

    assert_recovers(fit, {"Intercept": 1, term: 2, "w": 1})


def test_a_test_for_an_exact_value_of_a_continuous_covariate_is_refused():
    with pytest.raises(bm.SpecificationError, match="exact value"):
        bm.fit("y ~ u + I(u == 0)", DATA.assign(u=DATA.u.clip(0)), method="mar_mle")


@pytest.mark.parametrize("curved", [None, "covariate_model", "auxiliary_model"])
@pytest.mark.slow
def test_a_likelihoods_wrong_working_model_is_found(curved):
    rng, n = np.random.default_rng(0), 1500
    w = rng.normal(size=n)
    u = rng.normal(w + 0.5 * w**2 * (curved == "covariate_model"))
    a, y = rng.normal(u + 0.3 * u**2 * (curved == "auxiliary_model")), rng.normal(1 + u + w)
    data = hide(pd.DataFrame({"y": y, "u": u, "w": w, "a": a}), "u", expit(1.5 - y), rng)

    fit = bm.fit("y ~ u + w", data, method="mar_mle", auxiliary="a")

    said = " ".join([*fit.warnings, *fit.notes])
    square = {"covariate_model": "I(w ** 2)", "auxiliary_model": "I(u ** 2)"}.get(curved)
    assert square in said if curved else "The data reject" not in said


def test_el_says_that_a_product_contradicts_its_working_model():
    c = bm.compare("y ~ u * w", DATA, methods=["xz2", "el"])

    assert not c["xz2"].weakly_identified
    assert warns(c["el"], "misfit", "weak", about="u")


@pytest.mark.slow
def test_default_priors_that_overrule_the_data_are_flagged_with_the_remedy():
    data = DATA.assign(year=2000 + 3 * DATA.w, y=DATA.y + DATA.u.fillna(0) * DATA.w)

    assert warns(bm.fit("y ~ u * year", data, method="mar_bayes"), "identification", "weak")
    assert not bm.fit("y ~ u * center(year)", data, method="mar_bayes").weakly_identified


def test_counts_that_vary_little_get_a_poisson_working_model():
    data = DATA.assign(u=(DATA.u + 2).round().clip(0, 3))

    fit = bm.fit("y ~ np.log1p(u) + w", data, method="xz2")
    assert "(poisson, default)" in " ".join(fit.summary(full=True).split())


@pytest.mark.parametrize("terms", ["w * z", "0 + w + w:z:u", "I(w**2) + np.exp(z) + u:I(z - 1)"])
def test_plain_terms_make_the_design_that_formulaic_makes(terms):
    data = tight_covariate(100).dropna()
    design = model_matrix(terms, data)

    fit = bm.fit(f"y ~ {terms}", data, method="complete_case")

    assert list(fit.params.index) == list(design.columns)
    np.testing.assert_allclose(fit.params, np.linalg.lstsq(design.to_numpy(), data.y)[0])
