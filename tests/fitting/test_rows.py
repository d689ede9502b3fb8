"""No method loses a row that it could use."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit

import bayesmiss as bm
from tests.samples import hide, missing_covariate


def two_columns(few=0.02, n=600):
    """`u` lacks about a quarter of its values, and `w` a few."""
    return hide(missing_covariate(n), "w", 1 - few, np.random.default_rng(1))


def kinds(fit):
    return {(item.kind, item.severity) for item in fit._record.estimate.findings.items}


def test_a_few_values_missing_among_treated_cases_make_no_effect():
    rng = np.random.default_rng(4)
    u, w = rng.normal(size=(2, 5000))
    treated = rng.integers(2, size=5000)
    y = 1 * (rng.random(5000) < expit(-2.6 + 0.3 * u))
    data = hide(pd.DataFrame({"y": y, "u": u, "w": w, "treated": treated}), "u", 0.8, rng)
    data = hide(data, "w", 1 - 0.6 * y * treated, rng)

    fit = bm.fit("y ~ treated + u + w", data, method="mi", family="binomial", imputations=5)

    assert data.w.isna().mean() < 0.05
    assert fit.nobs == 5000
    assert abs(fit.params["treated"]) < 3 * fit.bse["treated"]


def test_several_incomplete_columns_need_no_keyword():
    data = two_columns(few=0.2)

    plain = bm.fit("y ~ w + u", data, method="mi", imputations=3)
    asked = bm.fit("y ~ w + u", data, method="mi", imputations=3, incomplete="all")

    assert plain.nobs == len(data)
    pd.testing.assert_series_equal(plain.params, asked.params)


def test_naming_the_incomplete_column_drops_the_rows_that_lack_another():
    data = two_columns(few=0.2)

    fit = bm.fit("y ~ w + u", data, method="mi", imputations=3, incomplete="u")

    assert fit.nobs == data.w.count()


@pytest.mark.parametrize("formula", ["y ~ w + u", "y ~ u + w"])
def test_a_method_for_one_column_takes_the_one_most_often_missing(formula):
    data = two_columns()

    c = bm.compare(formula, data, methods=["mi", "calibrated_ipw"], imputations=3, jobs=1)

    alone = bm.fit(formula, data.dropna(subset="w"), method="calibrated_ipw")
    weighted = c["calibrated_ipw"]
    np.testing.assert_allclose(weighted.params, alone.params, rtol=1e-6)
    np.testing.assert_allclose(weighted.bse, alone.bse, rtol=1e-6)
    assert ("data", "warning") in kinds(weighted)
    assert ("data", "warning") not in kinds(c["mi"])
    assert not weighted.influence[data.w.isna()].to_numpy().any()
    assert "untested" not in set(c.agreement().verdict)
    assert (
        bm.sensitivity(formula, data, term="u", delta=0, imputations=2)._record.question.variable
        == "u"
    )


def test_a_method_for_one_column_is_skipped_if_it_would_lose_many_rows():
    c = bm.compare("y ~ u + w", two_columns(0.2), methods=["complete_case", "calibrated_ipw"])

    assert list(c.fits) == ["complete_case"]
    assert "calibrated_ipw" in str(c)


def test_methods_with_different_rows_share_their_resamples():
    c = bm.compare("y ~ u + w", two_columns(), methods=["complete_case", "ipw"], jobs=1)

    resampled = c.agreement(bootstrap=100)

    np.testing.assert_allclose(resampled.std_error, c.agreement().std_error, rtol=0.35)


@pytest.mark.parametrize("share", [0.03, 0.3])
def test_an_incomplete_instrument_costs_only_the_methods_that_use_it(share):
    data = hide(missing_covariate(600), "z", 1 - share, np.random.default_rng(2))
    methods = ["complete_case", "mi", "instrumented_ipw"]

    c = bm.compare("y ~ u + w", data, instrument="z", methods=methods, imputations=3, jobs=1)

    np.testing.assert_allclose(c["complete_case"].params, smf.ols("y ~ u + w", data).fit().params)
    as_auxiliary = bm.fit("y ~ u + w", data, method="mi", auxiliary="z", imputations=3)
    pd.testing.assert_series_equal(c["mi"].params, as_auxiliary.params)
    if share < 0.05:
        alone = bm.fit("y ~ u + w", data.dropna(subset="z"), method=methods[2], instrument="z")
        np.testing.assert_allclose(c["instrumented_ipw"].params, alone.params, rtol=1e-5)
    else:
        assert "incomplete='all'" in c.skipped["instrumented_ipw"]


def test_separation_in_the_complete_rows_alone_does_not_stop_mi():
    data = missing_covariate(800, "binomial").assign(rare=lambda d: 1 * (d.index < 40))
    data.loc[(data.rare == 1) & (data.y == 1), "u"] = np.nan
    asked = {"family": "binomial", "imputations": 5, "jobs": 1}

    c = bm.compare("y ~ u + w + rare", data, methods=["complete_case", "mi"], **asked)

    assert "separation" in c.skipped["complete_case"]
    assert abs(c["mi"].params["rare"]) < 3 * c["mi"].bse["rare"] < 2
    with pytest.raises(bm.DataError, match="separation"):
        bm.fit("y ~ u + w + rare", data.assign(y=data.y * (1 - data.rare)), **asked)


def test_a_report_counts_the_same_rows_as_complete_everywhere(tmp_path):
    data = hide(missing_covariate(), "z", 0.7, np.random.default_rng(3))
    c = bm.compare("y ~ u + w", data, auxiliary="z", methods=["complete_case", "ipw"], jobs=1)

    text = c.report(tmp_path / "report.md").read_text().replace("\\", "")

    assert f"Complete (n = {data.u.count()})" in text
    assert f"{data.u.count()} are complete" in text
