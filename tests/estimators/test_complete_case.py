"""The complete-case fit against statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import bayesmiss as bm
from tests.samples import missing_covariate


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
@pytest.mark.parametrize("terms", ["u*w + C(g) + np.exp(z)", "0 + u + C(g)"])
def test_matches_statsmodels(family, robust, terms):
    data = missing_covariate(family=family).assign(g=np.arange(400) % 3)
    formula, errors = f"y ~ {terms}", "HC0" if robust else "nonrobust"
    if family == "gaussian":
        theirs = smf.ols(formula, data).fit(cov_type=errors)
    else:
        distribution = getattr(sm.families, family.capitalize())()
        theirs = smf.glm(formula, data, family=distribution).fit(cov_type=errors, tol=1e-13)

    cov_type = "robust" if robust else "model"
    fit = bm.fit(formula, data, method="complete_case", family=family, cov_type=cov_type)

    order = theirs.params.index
    np.testing.assert_allclose(fit.params[order], theirs.params, atol=1e-8)
    np.testing.assert_allclose(fit.bse[order], theirs.bse, rtol=1e-6)
    np.testing.assert_allclose(fit.pvalues[order], theirs.pvalues, atol=1e-6)
    np.testing.assert_allclose(fit.conf_int(0.1).loc[order], theirs.conf_int(0.1), atol=1e-6)
    assert fit.llf == pytest.approx(theirs.llf)
    assert fit.scale == pytest.approx(theirs.scale)


def test_a_known_variance_sets_the_errors():
    data = missing_covariate()
    theirs = smf.glm("y ~ u", data).fit(scale=4.0)

    fit = bm.fit("y ~ u", data, method="complete_case", dispersion=4)

    np.testing.assert_allclose(fit.conf_int(), theirs.conf_int())


def test_a_transformed_outcome_and_a_far_origin():
    data = bm.datasets.load("mroz").assign(year=lambda d: d.age + 1e7)
    theirs = smf.ols("np.log(wage) ~ educ + age", data).fit()

    fit = bm.fit("np.log(wage) ~ educ + year", data, method="complete_case")

    np.testing.assert_allclose(fit.params.iloc[1:], theirs.params.iloc[1:], rtol=1e-7)
    np.testing.assert_allclose(fit.bse.iloc[1:], theirs.bse.iloc[1:], rtol=1e-7)


def test_centring_learns_from_the_values_that_were_seen():
    data = missing_covariate()
    by_hand = data.assign(u=data.u - data.u.mean(), w=data.w - data.w.mean())

    fit = bm.fit("y ~ center(u) * center(w)", data, method="complete_case")

    np.testing.assert_allclose(fit.params, smf.ols("y ~ u * w", by_hand).fit().params)


def test_a_missing_category_is_not_the_reference_level():
    data = missing_covariate()
    data["g"] = np.where(data.u.isna(), None, np.where(data.u > 0, "high", "low"))

    fit = bm.fit("y ~ g + w", data, method="complete_case")

    assert fit.n_missing == data.u.isna().sum()
    np.testing.assert_allclose(fit.params, smf.ols("y ~ g + w", data).fit().params)
