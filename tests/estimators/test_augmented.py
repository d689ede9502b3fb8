"""The augmented complete-case family."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from scipy.optimize import minimize
from scipy.special import expit

import bayesmiss as bm
from comparisons.agreement import study_one
from comparisons.generators import counts
from tests.samples import assert_recovers, external, hide, reference, says, warns

DATA = study_one(np.random.default_rng(0))
SIX = ["acc", "acc2", "xz1", "xz2", "el", "el2"]


def study_two(n):
    """Study 2 of the paper, in which the linear propensity is wrong."""
    rng = np.random.default_rng(0)
    x, w = rng.exponential(2, n), rng.normal(size=n)
    z = rng.normal(w)
    data = pd.DataFrame({"y": rng.normal(x + z + w, 2), "x": x, "z": z, "w": w})
    return hide(data, "x", expit(1 - 0.5 * x + z + w), rng)


def test_el_agrees_with_gel_in_r():
    # From `Rscript comparisons/peers/gel_peer.R tests/reference/augmented_gaussian_normal.csv`,
    # with gmm 1.7, whose standard errors use another estimate of the same large-sample variance.
    fit = bm.fit("y ~ x + z + w", reference("augmented_gaussian_normal"), method="el")

    np.testing.assert_allclose(
        fit.params, [0.43732035, 0.61133907, 0.26632578, -0.40997515], atol=1e-4
    )
    np.testing.assert_allclose(fit.bse, [0.05566271, 0.03719144, 0.03656059, 0.03361940], rtol=0.02)
    assert fit.diagnostics["el_ratio"]["statistic"] == pytest.approx(0.931869, abs=1e-5)
    assert (fit.diagnostics["el_ratio"]["df"], fit.diagnostics["constraints_dropped"]) == (3, 1)


def test_the_papers_analysis_of_alcohol_and_blood_pressure():
    data = external("nhanes2003_alcohol_sbp")
    data = data.assign(extra=data.drinks - 1, a=(data.age - 50) / 10)

    c = bm.compare(
        "I(sbp - 125) ~ np.log1p(extra) + I(bmi - 25) + a + I(a**2)",
        data,
        methods=["complete_case", "acc", "el"],
        propensity_model="a + bmi + sbp + I(sbp**2)",
        working_model="extra ~ a + I(a**2) + bmi + I(bmi**2) + sbp + I(sbp**2)",
        cov_type="robust",
    )

    drinks = c.tidy().query("term == 'np.log1p(extra)'")
    np.testing.assert_allclose(drinks.estimate, [1.320, 1.363, 1.203], atol=1e-3)
    np.testing.assert_allclose(drinks.std_error, [0.582, 0.581, 0.552], atol=1e-3)


@pytest.mark.parametrize("method", SIX)
def test_large_sample_limit_for_a_poisson_outcome(method):
    data = counts(True, 0, np.random.default_rng(0), n=20_000)
    plain = bm.fit("y ~ x + z", data, method="complete_case", family="poisson")

    fit = bm.fit("y ~ x + z", data, method=method, family="poisson", working_model="x ~ y")

    assert_recovers(fit, {"Intercept": 0.2, "x": 0.5, "z": 0})
    assert fit.bse.z < 0.85 * plain.bse.z


def test_acc_with_a_truncated_normal_matches_its_closed_form():
    data = study_two(500)
    y, x, seen = data.y.to_numpy(), data.x.to_numpy(), data.x.notna().to_numpy()

    def distribution(c, y):
        mean, sd = c[0] + c[1] * y, np.exp(c[2])
        return stats.truncnorm(-mean / sd, np.inf, mean, sd)

    c = minimize(lambda c: -distribution(c, y[seen]).logpdf(x[seen]).sum(), [0, 0, 0], tol=1e-9).x
    mean, variance = distribution(c, y).stats("mv")
    surprise = seen - smf.logit("r ~ y + z", data.assign(r=seen * 1)).fit(disp=0).predict()
    known = np.column_stack([np.ones(500), np.nan_to_num(x), data.z]) * seen[:, None]
    guess = np.column_stack([np.ones(500), mean, data.z])
    square = known.T @ known - (guess.T * surprise) @ guess - np.diag([0, surprise @ variance, 0])
    expected = np.linalg.solve(square, (known.T - guess.T * surprise) @ y)

    keywords = {"working_model": "x ~ y", "working_family": "truncated_normal"}
    fit = bm.fit("y ~ x + z", data, method="acc", **keywords)

    np.testing.assert_allclose(fit.params, expected, atol=1e-5)
    curve = fit.diagnostics["pp_plot"]
    by_hand = (distribution(c, y[seen]).cdf(x[seen])[:, None] <= curve["expected"]).mean(axis=0)
    np.testing.assert_allclose(curve["observed"], by_hand, atol=0.005)


def test_the_working_models_and_their_tests_match_statsmodels():
    data = reference("augmented_gaussian_count").assign(r=lambda d: d.x.notna() * 1)
    rich = "y * z + I(y**2) + I(z**2)"

    fit = bm.fit("y ~ np.log1p(x) + z", data, method="acc")

    for key, model, response in [
        ("propensity", smf.logit, "r"),
        ("working", smf.negativebinomial, "x"),
    ]:
        small, large = (
            model(f"{response} ~ {terms}", data).fit(disp=0, maxiter=500)
            for terms in ("y + z", rich)
        )
        test = fit.diagnostics[f"{key}_model_fit"]
        assert test["statistic"] == pytest.approx(2 * (large.llf - small.llf), abs=1e-3)
        assert test["df"] == 3
        ours = fit.nuisance.query(f"part == '{key}'").estimate.to_numpy()
        np.testing.assert_allclose(ours[:3], small.params.iloc[:3], atol=1e-4)
    assert ours[3] == pytest.approx(1 / small.params.alpha, rel=1e-3)


@pytest.mark.parametrize("terms", ["x + I(x**2) + x:z", "g + z"])
def test_other_terms_of_the_missing_covariate(terms):
    rng, n = np.random.default_rng(0), 5000
    x, z = rng.normal(size=(2, n))
    data = pd.DataFrame({"x": x, "z": z, "g": np.digitize(x, [-0.5, 0.5])})
    data["y"] = rng.normal(0.3 * x**2 + 0.3 * x * z if "x" in terms else 0.5 * data.g + z)
    full = smf.ols(f"y ~ {terms}".replace("g", "C(g)"), data).fit().params
    data = hide(data, ["x", "g"], expit(z), rng)
    data["g"] = data.g.map(dict(enumerate("abc")))

    c = bm.compare(f"y ~ {terms}", data, methods=["acc", "xz2"])

    for fit in c.fits.values():
        assert_recovers(fit, dict(zip(fit.params.index, full, strict=True)))


def test_your_own_moments_can_reproduce_el():
    def moments(data, beta, theta):
        a, c, variance = theta[:3], theta[3:6], np.exp(theta[6])
        known = np.column_stack([np.ones(len(data)), data.y, data.z])
        seen, chance, mean = data.x.notna().to_numpy(), expit(known @ a), known @ c
        error = np.nan_to_num(data.x - mean)
        guess = np.column_stack([np.ones(len(data)), mean, data.z])
        m = guess * (data.y - guess @ beta).to_numpy()[:, None] - [0, beta.x * variance, 0]
        scores = [known.T * (seen - chance), known.T * error, seen * (error**2 - variance)]
        return np.vstack([*scores, m.T * chance]).T

    builtin = bm.fit("y ~ x + z", DATA, method="el")

    fit = bm.fit("y ~ x + z", DATA, method="el", moments=moments, moments_start=np.zeros(7))

    np.testing.assert_allclose(fit.params, builtin.params, atol=1e-6)
    np.testing.assert_allclose(fit.bse, builtin.bse, rtol=1e-4)
    assert fit.diagnostics["el_ratio"] == pytest.approx(builtin.diagnostics["el_ratio"], abs=1e-5)


def test_moments_that_only_estimate_their_own_parameter_give_complete_cases():
    fit = bm.fit(
        "y ~ x + z", DATA, method="el", moments=lambda d, b, t: d.y - t[0], moments_start=[0]
    )

    np.testing.assert_allclose(fit.params, smf.ols("y ~ x + z", DATA).fit().params, atol=1e-7)
    assert fit.nuisance.estimate[0] == pytest.approx(DATA.y.mean())
    assert warns(fit, "setup")


def test_moments_that_cannot_be_zero_are_a_hull_failure():
    fit = bm.fit("y ~ x + z", DATA, method="el", moments=lambda d, b, t: 1 + d.y**2)

    assert not fit.converged
    assert fit.params.isna().all()
    assert says(fit, "convex hull")


def test_plugging_in_is_equivalent_in_large_samples_and_has_no_ratio_test():
    data = study_one(np.random.default_rng(1), n=20_000)

    fit = bm.fit("y ~ x + z", data, method="el", plug_in=True)

    assert_recovers(fit, {"Intercept": 0, "x": 0.2, "z": 0.2})
    assert "el_ratio" not in fit.diagnostics


@pytest.mark.parametrize("method", ["acc", "acc2", "xz2"])
def test_a_propensity_that_spans_the_augmentation_leaves_nothing_to_gain(method):
    fit = bm.fit("y ~ x + z", DATA, method=method, propensity_model="y * z + I(y**2) + I(z**2)")

    np.testing.assert_allclose(fit.params, smf.ols("y ~ x + z", DATA).fit().params, atol=1e-7)
    assert warns(fit, "setup")


def test_a_wrong_propensity_is_warned_of():
    assert not bm.fit("y ~ x + z", DATA, method="xz2").warnings

    fit = bm.fit("y ~ x + z + w", study_two(4000), method="xz2", propensity_model="y + z + w")

    for words in (
        "ratio test rejects",
        'Use propensity_model="y + z + w + I(y ** 2)"',
        "differs significantly from its complete-case",
    ):
        assert says(fit, words)


def test_a_wrong_working_model_is_blamed_only_where_it_biases():
    data, wrong = study_one(np.random.default_rng(0), 3000), "x ~ I(y**2) + I(z**2)"

    c = bm.compare("y ~ x + z", data, methods=["xz2", "el"], working_model=wrong)

    assert not c["xz2"].warnings
    assert says(c["el"], "since xz2's does not, working_model")


@pytest.mark.parametrize(
    ("name", "formula", "family"),
    [
        ("augmented_gaussian_normal", "y ~ x + z + w", "gaussian"),
        ("augmented_binomial_binary", "y ~ x + z", "binomial"),
        ("augmented_gaussian_count", "y ~ np.log1p(x) + z + w", "gaussian"),
    ],
)
def test_the_pp_plot_of_a_good_working_model_is_near_the_diagonal(name, formula, family):
    fit = bm.fit(formula, reference(name), method="acc", family=family)

    expected, observed = fit.pp_plot().axes[0].lines[1].get_data()

    np.testing.assert_allclose(observed, expected, atol=0.06)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"propensity_model": "y + x"}, "uses 'x', which has missing values"),
        ({"propensity_model": "y + np.exp(x):z"}, "uses 'x', which has missing values"),
        ({"working_model": "x ~ z"}, "must contain the outcome 'y'"),
        ({"working_model": "z ~ y"}, "missing covariate 'x' to the left"),
        ({"working_family": "negative_binomial"}, "whole numbers"),
        ({"working_family": "truncated_normal"}, "values from 0 up"),
        ({"method": "el2"}, "fewer parameters than the formula's 3"),
        ({"moments": lambda d, b, t: d.x}, "NaN or infinity"),
        ({"moments": lambda d, b, t: d.y.mean()}, "one row for each"),
        ({"moments": lambda d, b, t: d["w"]}, "name others in auxiliary="),
        ({"moments": lambda d, b, t: d.y - t.sum(), "moments_start": [0, 0]}, "not identified"),
        ({"moments": lambda d, b, t: d.y, "plug_in": True}, "one set or the other"),
        ({"moments_start": [0]}, "needs moments="),
    ],
)
def test_refusals(keywords, message):
    with pytest.raises(bm.BayesmissError, match=message):
        bm.fit("y ~ x + z", DATA, **{"method": "el", **keywords})
