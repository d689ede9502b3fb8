"""Joint tests, against R's survey and mice and against statsmodels."""

import json
from types import SimpleNamespace

import numpy as np
import pytest
import statsmodels.formula.api as smf
from statsmodels.stats.multivariate import test_mvmean_2indep as hotelling

import bayesmiss as bm
from comparisons.trials import FORMULA, VISITS, trial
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


def test_kenward_and_rogers_test_is_hotellings_with_nothing_missing(tmp_path):
    data = trial(np.random.default_rng(0), 16, keep_rows=True)
    exact = hotelling(*(own.y.to_numpy().reshape(-1, 4) for _, own in data.groupby("arm")))
    formula = "y ~ C(visit) * arm"
    adjusted = bm.method("mmrm", "adjusted", df="kenward_roger")
    fit = bm.fit(formula, data, method="mmrm", df="kenward_roger", **VISITS)
    c = bm.compare(formula, data, methods=["mmrm", adjusted], jobs=1, **VISITS)
    differences = [f"difference[arm=treated, visit={visit}]" for visit in (1, 2, 3, 4)]

    tests = [
        fit.wald_test("arm"),
        fit.marginal("arm", by="visit").wald_test(differences),
        bm.load(fit.save(tmp_path / "fit.bayesmiss")).wald_test("arm"),
        bm.load(c.save(tmp_path / "c.bayesmiss")).wald_test("arm").loc["adjusted"],
    ]

    for found in tests:
        assert found.statistic == pytest.approx(exact.statistic, rel=1e-5)
        assert found.df_denom == pytest.approx(11, rel=1e-5)
        assert found.p_value == pytest.approx(exact.pvalue, rel=1e-4)
    assert c.wald_test("arm").statistic["mmrm"] == pytest.approx(exact.t2 / 4, rel=1e-5)


def test_kenward_and_rogers_test_of_one_term_is_its_t_test():
    data = trial(np.random.default_rng(1), 30)
    fit = bm.fit(FORMULA, data, method="mmrm", df="kenward_roger", **VISITS)
    term = fit.params.index[7]

    assert fit.wald_test([term]).p_value == pytest.approx(fit.pvalues[term])


def test_kenward_and_rogers_test_is_refused_if_no_f_distribution_has_its_moments():
    # Hotelling's test of four visits in six subjects has one denominator degree of freedom.
    data = trial(np.random.default_rng(0), 6, keep_rows=True)
    fit = bm.fit("y ~ C(visit) * arm", data, method="mmrm", df="kenward_roger", **VISITS)

    with pytest.raises(bm.SpecificationError, match="too few"):
        fit.wald_test("arm")
