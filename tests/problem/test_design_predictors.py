"""A survey's strata and weights in the models of the missing values."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import bayesmiss as bm

DESIGN = {"weights": "k", "design_strata": "s"}
METHODS = {
    "chained": bm.method("mi", imputations=10),
    "compatible": bm.method("mi", imputations=10, engine="compatible"),
    "calibrated_ipw": "calibrated_ipw",
    "ipw": "ipw",
    "aipw": "aipw",
}
EVERY = pytest.mark.parametrize("method", METHODS.values(), ids=list(METHODS))


def survey(strata, size, *, missing="y", seed=0):
    """Strata with a high y respond less. Returns the data, and the same with nothing missing."""
    rng = np.random.default_rng(seed)
    s = np.repeat(np.arange(strata), size)
    level = rng.permutation(np.linspace(-1.3, 1.3, strata))[s]
    x = rng.normal(size=len(s)) + (missing == "x") * level
    y = (level if missing == "y" else -level) + 0.5 * x + rng.normal(size=len(s))
    k = rng.uniform(1, 2, strata)[s]
    whole = pd.DataFrame({"s": s, "k": k, "x": x, "y": y, "urban": s % 2})
    responds = rng.random(len(s)) < expit(0.6 - level)
    return whole.assign(**{missing: whole[missing].where(responds)}), whole


def mean_of(data, method, formula="y ~ x", **keywords):
    return bm.fit(formula, data, method=method, estimand=bm.marginal(), **DESIGN | keywords)


def assert_recovers(fit, whole):
    # Ignoring the design costs about 0.2.
    assert fit.params["mean"] == pytest.approx(np.average(whole.y, weights=whole.k), abs=0.07)


@EVERY
@pytest.mark.parametrize(("strata", "size"), [(6, 400), (200, 12)])
def test_a_mean_is_right_where_response_follows_the_stratum(method, strata, size):
    data, whole = survey(strata, size)

    assert_recovers(mean_of(data, method), whole)


@EVERY
def test_a_mean_is_right_where_response_follows_the_weight(method):
    data, whole = survey(200, 12)
    k = np.exp(0.4 * (whole.y - 0.5 * whole.x).groupby(whole.s).transform("mean"))
    responds = np.random.default_rng(1).random(len(k)) < expit(0.8 - 2.5 * np.log(k))
    whole = whole.assign(k=k)
    data = whole.assign(y=whole.y.where(responds))

    assert_recovers(mean_of(data, method, design_strata=None), whole)


@EVERY
def test_a_covariate_may_be_constant_within_strata(method):
    data, whole = survey(6, 400)

    assert_recovers(mean_of(data, method, "y ~ x + urban"), whole)


@EVERY
def test_a_slope_is_right_where_a_covariates_response_follows_the_stratum(method):
    data, whole = survey(6, 1000, missing="x")

    fit = bm.fit("y ~ x", data, method=method, **DESIGN)

    slope, intercept = np.polyfit(whole.x, whole.y, 1, w=np.sqrt(whole.k))
    np.testing.assert_allclose(fit.params, [intercept, slope], atol=0.05)


@EVERY
def test_a_slope_is_right_where_it_differs_between_strata_that_respond_differently(method):
    rng = np.random.default_rng(0)
    s = np.repeat([0, 1], 2000)
    x = rng.normal(size=4000)
    y = np.where(rng.random(4000) < 0.9 - 0.6 * s, s * x + rng.normal(size=4000), np.nan)
    data = pd.DataFrame({"s": s, "k": 1.0, "x": x, "y": y})

    fit = bm.fit("y ~ x", data, method=method, **DESIGN)

    # The respondents' slope is 0.25.
    assert fit.params["x"] == pytest.approx(0.5, abs=0.07)


@EVERY
def test_a_stratum_with_no_respondent_is_pooled_with_a_warning(method):
    data, whole = survey(12, 200)
    worst = data.y.isna().groupby(data.s).mean().idxmax()

    fit = mean_of(data.assign(y=data.y.mask(data.s == worst)), method)

    assert_recovers(fit, whole)
    found = [
        (each.kind, each.severity, each.columns) for each in fit._record.estimate.findings.items
    ]
    assert ("extrapolation", "warning", ("y",)) in found


def test_one_term_for_each_stratum_is_the_weighting_class_estimator():
    data, _ = survey(6, 100)
    by_stratum = data.groupby("s").agg(y=("y", "mean"), k=("k", "sum"))

    fit = bm.fit("y ~ 1", data, method="calibrated_ipw", **DESIGN)

    assert fit.params.iloc[0] == pytest.approx(np.average(by_stratum.y, weights=by_stratum.k))


@pytest.mark.parametrize("method", ["calibrated_ipw", "ipw", "aipw"])
@pytest.mark.parametrize(("strata", "size"), [(6, 100), (80, 8)])
def test_scale_labels_names_and_row_order_change_nothing(method, strata, size):
    data, _ = survey(strata, size)
    data["k"] *= np.random.default_rng(1).uniform(1, 2, len(data))
    other = data.assign(**{"the `weight`": data.k * 1e5, "class": "no. " + (-data.s).astype(str)})
    other = other.sample(frac=1, random_state=0)

    one = mean_of(data, method, "y ~ x + urban")
    two = mean_of(other, method, "y ~ x + urban", weights="the `weight`", design_strata="class")

    np.testing.assert_allclose([one.params, one.bse], [two.params, two.bse], atol=1e-5)


def test_a_stated_propensity_model_stays_as_stated():
    data, _ = survey(6, 100)
    seen = data.dropna()

    fit = bm.fit("y ~ 1", data, method="ipw", propensity_model="1", **DESIGN)

    assert fit.params.iloc[0] == pytest.approx(np.average(seen.y, weights=seen.k))


@pytest.mark.parametrize("kind", ["selection", "shift"])
def test_a_curve_starts_from_the_fit_that_has_the_design(kind):
    data, whole = survey(6, 400)

    curve = bm.sensitivity("y ~ 1", data, term="Intercept", kind=kind, delta=[0], **DESIGN)

    assert curve.tidy().estimate[0] == pytest.approx(np.average(whole.y, weights=whole.k), abs=0.07)


@pytest.mark.parametrize("formula", [None, "y ~ x"])
@pytest.mark.parametrize(("strata", "size"), [(6, 400), (200, 12)])
def test_impute_uses_the_design_and_adds_no_column(formula, strata, size):
    data, whole = survey(strata, size)

    frames = bm.impute(data, formula, imputations=10, **DESIGN)

    assert list(frames[0].columns) == list(data.columns)
    mean = np.mean([np.average(frame.y, weights=frame.k) for frame in frames])
    assert mean == pytest.approx(np.average(whole.y, weights=whole.k), abs=0.07)


@pytest.mark.parametrize("engine", ["chained", "compatible"])
@pytest.mark.parametrize("by", ["urban", "s"])
def test_groups_that_are_imputed_apart_may_be_made_of_strata(engine, by):
    data, whole = survey(6, 400)

    assert_recovers(mean_of(data, "mi", engine=engine, by=by, imputations=10), whole)


def test_psus_that_differ_only_by_their_strata_draw_no_warning():
    data, _ = survey(15, 100)

    fit = mean_of(data.assign(psu=data.index % 2), "calibrated_ipw", cluster="psu")

    assert "data" not in [each.kind for each in fit._record.estimate.findings.items]


def test_a_result_holds_only_the_users_columns(tmp_path):
    data, _ = survey(6, 100)

    fit = bm.fit("y ~ x", data, method=METHODS["chained"], **DESIGN)

    assert set(fit._record.setting.live_columns.table) == {"x", "y"}
    again = bm.load(fit.save(tmp_path / "fit.bayesmiss"), data=data)
    pd.testing.assert_frame_equal(again.tidy(), fit.tidy())


def test_the_richer_model_that_replaces_a_default_can_be_stated():
    _, whole = survey(4, 1500)
    rng = np.random.default_rng(1)
    whole["k"] = rng.lognormal(0, 0.4, len(whole))
    whole["y"] += whole.x**2
    responds = rng.random(len(whole)) < expit(1.5 - 0.7 * whole.x**2)
    data = whole.assign(y=whole.y.where(responds))

    fit = bm.fit("y ~ x", data, method="ipw", **DESIGN)
    terms = fit.diagnostics["replaced_models"]["propensity_model"]
    stated = bm.fit("y ~ x", data, method="ipw", propensity_model=terms, **DESIGN)

    assert "C(s)" in terms and "np.log(k)" in terms
    np.testing.assert_allclose(stated.params, fit.params, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("missing", ["x", "y"])
def test_a_likelihood_is_set_aside_only_where_the_design_biases_it(missing):
    data, whole = survey(6, 200, missing=missing)
    by_chance = whole.assign(**{missing: whole[missing].mask(whole.index % 3 == 0)})

    biased, sound = (bm.fit("y ~ x", d, method="mar_mle", **DESIGN) for d in (data, by_chance))

    assert biased._record.estimate.findings.set_aside
    assert not sound._record.estimate.findings.set_aside
