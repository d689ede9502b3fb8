"""The chained engine where the predictors are many for the rows."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit

import bayesmiss as bm
from comparisons.many_predictors import with_auxiliaries, with_cause


def mi(data, formula="y ~ x", **keywords):
    others = [name for name in data if name not in formula.split()]
    return bm.fit(formula, data, method="mi", auxiliary=others or None, imputations=10, **keywords)


def samples(generate, kind, count=8):
    return [generate(kind, np.random.default_rng(seed)) for seed in range(count)]


@pytest.mark.parametrize("kind", ["noise", "factor", "useful", "categories"])
def test_sixty_auxiliaries_leave_the_slope_at_its_true_value(kind):
    slopes = [mi(data).params["x"] for data in samples(with_auxiliaries, kind)]

    # Three standard errors of the mean of eight.
    assert np.mean(slopes) == pytest.approx(1, abs=0.07)


@pytest.mark.parametrize("kind", ["useful", "categories", "incomplete"])
def test_the_one_useful_auxiliary_is_used(kind):
    (data,) = samples(with_auxiliaries, kind, 1)

    imputed = pd.concat([frame[data.x.isna()] for frame in mi(data).completed()])

    # Imputed from y alone, x would be unrelated to a0 given y. In truth they correlate by 0.6-0.7.
    a0 = imputed.a0.rank()
    left = [v - np.polyval(np.polyfit(imputed.y, v, 1), imputed.y) for v in (imputed.x, a0)]
    assert np.corrcoef(*left)[0, 1] > 0.4


@pytest.mark.parametrize("kind", ["weak", "diffuse"])
def test_what_causes_the_missing_values_is_kept_though_it_hardly_predicts_them(kind):
    found = []
    for data in samples(with_cause, kind, 12):
        cause = data.a0 if kind == "weak" else data.iloc[:, :60].sum(axis=1)
        told = smf.ols("y ~ x + cause", data.assign(cause=cause)).fit()
        # The intercept of one who knows the cause, and averages over it in every row.
        right = told.params["Intercept"] + told.params["cause"] * cause.mean()
        naive = smf.ols("y ~ x", data).fit().params["Intercept"]
        found.append([mi(data).params["Intercept"] - right, naive - right])

    own_bias, naive_bias = np.mean(found, axis=0)
    assert abs(own_bias) < 0.4 * abs(naive_bias)


def test_an_auxiliary_that_predicts_only_by_a_curve_is_found():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.uniform(-2, 2, (400, 40))).add_prefix("a")
    x = rng.normal(data.a7**2, 0.5)
    data = data.assign(x=x.copy(), y=rng.normal(size=400))
    data.loc[:119, "x"] = np.nan

    first = mi(data).completed()[0]

    assert np.corrcoef(first.x[:120], x[:120])[0, 1] > 0.7


def test_a_category_is_imputed_from_the_column_that_tells_its_levels_apart():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(400, 40))).add_prefix("a")
    # The middle level is the one that differs, so a trend over the levels would miss it.
    g = np.where(rng.random(400) < expit(3 * data.a3 - 1), "q", rng.choice(["p", "r"], 400))
    data = data.assign(g=pd.Series(g).mask(data.index < 120))

    first = bm.impute(data, imputations=2)[0][:120]

    assert first.a3[first.g == "q"].mean() - first.a3[first.g != "q"].mean() > 0.9


def test_few_auxiliaries_and_the_formulas_own_columns_are_not_screened():
    (data,) = samples(with_auxiliaries, "noise", 1)
    long_formula = "y ~ x + " + " + ".join(data.columns[:60])

    assert mi(data).diagnostics["screened"] == ["x"]
    assert "screened" not in mi(data[["y", "x", "a0", "a1", "a2"]]).diagnostics
    assert "screened" not in mi(data, long_formula).diagnostics


@pytest.mark.parametrize("kind", ["factor", "incomplete"])
def test_the_auxiliaries_units_names_and_order_change_nothing(kind):
    (data,) = samples(with_auxiliaries, kind, 1)
    other = data.iloc[:, 59::-1] * np.logspace(-4, 4, 60) + 7
    other = other.set_axis([f"b{k}" for k in range(60)], axis=1).join(data[["x", "y"]])

    base = mi(data)

    np.testing.assert_allclose((mi(other).params - base.params) / base.bse, 0, atol=0.02)


def test_more_columns_than_rows_with_copies_groups_and_weights():
    rng = np.random.default_rng(0)
    data = with_auxiliaries("useful", rng, count=400)
    data = data.assign(copy=data.a0, arm=data.index % 2, w=rng.uniform(1, 3, len(data)))

    fit = mi(data, by="arm", weights="w")

    assert abs(fit.params["x"] - 1) < 3 * fit.bse["x"] < 0.3


def test_a_wide_table_keeps_the_spread_of_its_imputed_values():
    (data,) = samples(with_auxiliaries, "noise", 1)

    frames = bm.impute(data, imputations=10)

    assert np.mean([f.x[data.x.isna()].std() for f in frames]) == pytest.approx(1, abs=0.15)


@pytest.mark.slow
def test_with_no_formula_a_covariate_is_imputed_from_its_outcomes_other_covariates():
    def slopes(frame):
        return np.linalg.lstsq(frame.iloc[:, :5], frame.y, rcond=None)[0].mean()

    ratios = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        whole = pd.DataFrame(rng.normal(size=(300, 40))).add_prefix("a")
        whole["y"] = rng.normal(0.5 * whole.iloc[:, :5].sum(axis=1))
        data = whole.copy()
        data.iloc[:, :5] = data.iloc[:, :5].mask(rng.random((300, 5)) < 0.2)
        ratios += [slopes(frame) / slopes(whole) for frame in bm.impute(data, imputations=3)]

    assert np.mean(ratios) == pytest.approx(1, abs=0.06)
