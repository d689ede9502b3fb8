"""Joint tests, against R's survey and mice and against statsmodels."""

import json
from types import SimpleNamespace

import numpy as np
import pytest
import statsmodels.formula.api as smf

import bayesmiss as bm
from tests.samples import REFERENCE, reference

CASES = json.loads((REFERENCE / "estimands.json").read_text())
DATA = reference("outcomes_glm")


@pytest.mark.parametrize("case", [c for c in CASES if c["kind"] in ("wald_test", "d1")])
def test_reference_case_holds(case):
    if case["kind"] == "d1":
        fits = [
            SimpleNamespace(params=params, cov_params=lambda cov=cov: cov)
            for params, cov in zip(case["estimates"], case["covariances"], strict=True)
        ]
        fit = bm.pool(fits, complete_df=case["df_complete"] or np.inf)
    else:
        fit = bm.fit(
            case["formula"], reference("outcomes_survey"), method=case["method"], **case["options"]
        )

    found = fit.wald_test(case.get("terms") or list(fit.params.index))

    for name in ("statistic", "df_num", "df_denom", "p_value"):
        assert found[name] == pytest.approx(case[name], rel=case["rtol"])


def test_a_column_stands_for_every_term_that_holds_it():
    formula = "y ~ C(g) * z + u"
    peer = smf.logit(formula, DATA).fit(disp=False)
    fit = bm.fit(formula, DATA, method="complete_case", family="binomial", cov_type="model")

    found = fit.wald_test("g")

    expected = peer.wald_test(
        np.eye(7)[["C(g)" in name for name in peer.params.index]], scalar=True
    )
    assert (found.df_num, found.test) == (4, "chi-square")
    assert found.p_value == pytest.approx(expected.pvalue, rel=1e-4)
    assert (fit.wald_test("z").df_num, fit.wald_test(["z"]).df_num) == (3, 1)


def test_a_comparison_has_a_row_for_each_method():
    methods = ["complete_case", bm.method("mi", imputations=10)]

    table = bm.compare("score ~ C(g) + u", DATA, methods=methods, cov_type="model").wald_test("g")

    assert list(table.index) == ["complete_case", "mi"]
    assert table.loc["mi", "test"] == "D1" and (table.df_num == 2).all()


@pytest.mark.slow
def test_a_posterior_has_no_test():
    c = bm.compare("score ~ u", DATA, methods=["ipw", "mar_bayes"], sampler="laplace")

    assert c.wald_test("u").p_value.isna().tolist() == [False, True]
    with pytest.raises(bm.SpecificationError, match="posterior"):
        c["mar_bayes"].wald_test("u")


def test_what_cannot_be_tested_is_refused():
    fit = bm.fit("score ~ a + z", DATA, method="complete_case")

    with pytest.raises(bm.SpecificationError, match="no term or column 'g'"):
        fit.wald_test("g")
    with pytest.raises(bm.SpecificationError, match="singular"):
        fit.contrast(["a", "z", "a + z"]).wald_test(["a", "z", "a + z"])
    with pytest.raises(bm.SpecificationError, match="testing a mean"):
        fit.marginal("a").wald_test(["mean[a=1]"])
