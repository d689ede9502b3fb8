"""Calibrated weights: at random, tilted, and through an instrument."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit

import bayesmiss as bm
from comparisons.generators import visits
from comparisons.replicates import draw_outcome
from tests.problem.test_sampling import rates
from tests.samples import (
    REFERENCE,
    assert_recovers,
    curved,
    hide,
    missing_covariate,
    missing_outcome,
    reference,
    says,
    warns,
)


def test_a_saturated_basis_is_post_stratification():
    # Half of the rows have g = 1. The seen means are 2 and 10, so the mean of all rows is 6.
    y = [1.0, 3] * 40 + [np.nan] * 20 + [9.0, 11] * 15 + [np.nan] * 70
    data = pd.DataFrame({"y": y, "g": np.repeat([0, 1], 100)})

    fit = bm.fit("y ~ 1", data, method="calibrated_ipw", auxiliary="g", cov_type="robust")

    assert fit.params["Intercept"] == pytest.approx(6)
    assert fit.bse["Intercept"] ** 2 == pytest.approx(16 / 200 + 0.25 / 80 + 0.25 / 30)
    assert fit.diagnostics["implied_mean"] == pytest.approx((20 * 2 + 70 * 10) / 90)


@pytest.mark.parametrize("missing", ["u", "y"])
@pytest.mark.slow
def test_it_finds_the_formulas_fit_where_the_formula_is_not_the_true_model(missing):
    whole = curved(8000)
    driver = whole.y if missing == "u" else whole.u
    data = hide(whole, missing, expit(2.2 - 3 * driver.rank(pct=True)), np.random.default_rng(1))
    truth = smf.ols("y ~ u + w", curved(400_000)).fit().params

    c = bm.compare("y ~ u + w", data, methods=["mar_mle", "calibrated_ipw"])

    assert_recovers(c["calibrated_ipw"], truth)
    assert (abs(c["mar_mle"].params - truth) > 4 * c["mar_mle"].bse).any()


@pytest.mark.parametrize("missing", ["y", "u", "group"])
def test_an_over_dispersed_rate_with_any_column_missing(missing):
    data = visits(missing, np.random.default_rng(0), 5000)
    keywords = {"family": "poisson", "offset": "np.log(years)", "auxiliary": "z"}

    fit = bm.fit("y ~ u + group", data, method="calibrated_ipw", **keywords)

    assert_recovers(fit, {"Intercept": 0, "u": 0.3, "group[T.b]": 0.2, "group[T.c]": 0.4})


def test_a_small_sample_gets_a_smaller_basis():
    sizes = [
        bm.fit("y ~ u + w", missing_covariate(n), method="calibrated_ipw", auxiliary="z")
        for n in (45, 95, 400)
    ]

    # The constant and three columns; two curves for each; their three products.
    assert [fit.diagnostics["basis_size"] for fit in sizes] == [4, 10, 13]


def test_one_missing_value_in_the_most_extreme_row_and_a_stratum_with_none():
    data = missing_covariate(1500).dropna().assign(old=lambda d: 1.0 * (d.w > 0))
    truth = smf.ols("y ~ u + w + old", data).fit().params
    data.loc[data.w.idxmax(), "u"] = np.nan

    assert_recovers(bm.fit("y ~ u + w + old", data, method="calibrated_ipw"), truth, within=0.5)


def without_overlap():
    data = missing_outcome().dropna()
    return data.assign(y=data.y.where(data.w < 0.5))


@pytest.mark.slow
def test_rows_that_no_complete_row_resembles_are_a_failure_and_the_curve_falls_back():
    fit = bm.fit("y ~ w + z", without_overlap(), method="calibrated_ipw")
    curve = bm.sensitivity("y ~ w + z", without_overlap(), term="w", delta=0)

    assert not fit.converged and says(fit, "never complete")
    assert curve.method == "selection_mle" and "fails at 0" in curve.notes[0]
    with pytest.raises(bm.DataError, match="no curve"):
        bm.sensitivity("y ~ w + z", without_overlap(), term="w", method="calibrated_ipw")


@pytest.mark.slow
def test_the_curve_is_right_at_the_true_delta_for_a_skewed_outcome():
    rng, n = np.random.default_rng(0), 20_000
    x = rng.normal(size=n)
    y = 0.5 * x + rng.gamma(2, size=n)
    data = hide(pd.DataFrame({"y": y, "x": x}), "y", expit(0.6 * y - 0.5), rng)

    weights, distribution = (
        bm.sensitivity("y ~ x", data, term="Intercept", delta=0.6, method=method)
        for method in (None, "selection_mle")
    )

    assert weights.method == "calibrated_ipw" and not weights.warnings
    right, wrong = (each.tidy().iloc[0] for each in (weights, distribution))
    assert abs(right.estimate - 2) < 3 * right.std_error < abs(wrong.estimate - 2)


@pytest.mark.parametrize("method", ["calibrated_ipw", "selection_mle"])
def test_delta_is_for_one_step_of_an_ordered_category(method):
    rng, n = np.random.default_rng(0), 6000
    w = rng.normal(size=n)
    # No row is in the third band, which is a step all the same.
    step = np.array([0, 1, 3])[np.digitize(w + rng.logistic(size=n), [-0.7, 0.7])]
    bands = ["none", "low", "middle", "high"]
    income = pd.Categorical.from_codes(step, bands, ordered=True)
    whole = pd.DataFrame({"y": rng.normal(0.5 * step + w), "income": income, "w": w})
    seen = rng.random(n) < expit(1.5 - 0.6 * step + 0.4 * whole.y)
    data = whole.assign(income=whole.income.where(seen))

    s = bm.sensitivity("y ~ income + w", data, term="income[T.high]", delta=-0.6, method=method)

    (row,) = s.tidy().itertuples()
    assert abs(row.estimate - 1.5) < 3 * row.std_error
    assert row.implied_mean == pytest.approx(1 + step[~seen].mean(), abs=0.08)
    assert "one step up in income" in " ".join(s.summary().split())
    with pytest.raises(bm.SpecificationError, match="no order"):
        bm.sensitivity("y ~ income", data.astype({"income": object}), term="Intercept")


def test_only_the_points_with_extreme_weights_are_marked():
    s = bm.sensitivity("y ~ w + z", missing_outcome(), term="w", delta=[0, 0.3, 8])

    assert list(s.tidy().extreme_weights) == [False, False, True]
    assert [sentence[:27] for sentence in s.warnings] == ["At delta = 8: The weights a"]
    assert "8 (extreme weights)" in s.summary()
    assert "extreme weights" in [text.get_text() for text in s.plot().legends[0].texts]


@pytest.mark.parametrize("keyword", [{"covariate_model": "u ~ w"}, {"dispersion": 1}])
@pytest.mark.slow
def test_a_keyword_of_the_likelihood_chooses_its_curve(keyword):
    s = bm.sensitivity("y ~ u + w", missing_covariate(), term="u", delta=0, **keyword)

    assert s.method == "selection_mle" and f"{next(iter(keyword))}= is given" in s.notes[0]


@pytest.mark.parametrize("case", json.loads((REFERENCE / "instrumented.json").read_text()))
def test_the_instrumented_sandwich_and_mechanism_match_the_reference(case):
    data, options = reference(case["data"][:-4]), case["options"] | {"cov_type": "robust"}

    fit = bm.fit(case["formula"], data, method="instrumented_ipw", **options)

    mechanism = fit.nuisance.set_index("term").estimate.to_dict()
    assert fit.bse.to_dict() == pytest.approx(case["sandwich_bse"], rel=1e-5)
    assert mechanism == pytest.approx(case["mechanism_params"], abs=1e-5)


@pytest.mark.parametrize("role", ["instrument", "surrogate"])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_an_instrument_may_predict_the_outcome(role, family):
    def draw(n):
        rng = np.random.default_rng(0)
        z, w, e = rng.normal(size=(3, n))
        eta = 0.3 * (z + e) + 0.3 * w + 0.3 * z
        return pd.DataFrame({"y": draw_outcome(family, eta, rng), "u": z + e, "w": w, "z": z})

    distribution = sm.families.Poisson() if family == "poisson" else None
    truth = smf.glm("y ~ u + w", draw(400_000), family=distribution).fit().params
    data = draw(8000)
    data = hide(data, "u", expit(1 - 0.5 * data.u - 0.1 * data.y), np.random.default_rng(1))

    fit = bm.fit("y ~ u + w", data, method="instrumented_ipw", family=family, **{role: "z"})

    assert_recovers(fit, truth)


def test_without_a_root_for_the_predicted_rows_the_plain_weights_are_used():
    fit = bm.fit(
        "y ~ u + np.log(years)",
        rates("u"),
        method="instrumented_ipw",
        family="poisson",
        instrument="z",
    )

    assert "left out" in " ".join(fit.notes)
    assert_recovers(fit, {"Intercept": -0.5, "u": 0.4, "np.log(years)": 1})


def test_labels_and_logarithms_of_the_missing_column():
    data = missing_covariate(3000, tilt=0.5)
    keywords = {"method": "instrumented_ipw", "instrument": "z"}
    flag = (data.u > 0).where(data.u.notna()).astype(float)

    plain = bm.fit("y ~ u + w", data, **keywords)
    logged = bm.fit("y ~ np.log(u) + w", data.assign(u=np.exp(data.u)), **keywords)
    numbers = bm.fit("y ~ u + w", data.assign(u=flag), **keywords)
    words = bm.fit("y ~ u + w", data.assign(u=flag.map({0: "no", 1: "yes"})), **keywords)

    np.testing.assert_allclose(logged.params, plain.params)
    np.testing.assert_allclose(words.params, numbers.params)


@pytest.mark.slow
def test_a_rejected_mechanism_is_set_aside_and_one_with_squares_is_added(tmp_path):
    rng, n = np.random.default_rng(0), 5000
    z, w = rng.normal(size=(2, n))
    u = z + 0.5 * rng.normal(size=n)
    data = pd.DataFrame({"y": rng.normal(u + w), "u": u, "w": w, "z": z})
    data = hide(data, "u", expit(1.5 - 0.35 * u**2 - 0.5 * data.y), rng)

    c = bm.compare("y ~ u + w", data, instrument="z")

    assert c["instrumented_ipw"].set_aside and not c["instrumented_ipw_squares"].set_aside
    assert_recovers(c["instrumented_ipw_squares"], {"Intercept": 0, "u": 1, "w": 1})
    assert bm.load(c.save(tmp_path / "c"), data=data).summary() == c.summary()


def test_a_weak_instrument_and_extreme_weights_are_marked():
    keywords = {"method": "instrumented_ipw", "instrument": "educ"}

    weak = bm.fit("y ~ u", missing_covariate(strength=0.05), **keywords | {"instrument": "z"})
    wages = bm.fit("lwage ~ educ + exper + I(exper**2)", bm.datasets.load("mroz"), **keywords)

    assert weak.weakly_identified and warns(weak, "identification", "weak", about="z")
    assert wages.weakly_identified and warns(wages, "weights", "weak")


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"mechanism": "y + w"}, "says missing at random"),
        ({"mechanism": "y + u + z"}, "does not depend on it"),
        ({"instrument": None}, "needs instrument="),
    ],
)
def test_a_mechanism_that_the_instrument_cannot_identify_is_refused(keywords, words):
    with pytest.raises(bm.SpecificationError, match=words):
        bm.fit(
            "y ~ u",
            missing_covariate(),
            method="instrumented_ipw",
            **{"instrument": "z"} | keywords,
        )
