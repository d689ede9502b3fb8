"""The PyMC likelihoods against the same integrals done by brute force in scipy."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from scipy.optimize import approx_fprime
from scipy.special import expit, log_expit, log_softmax, logsumexp

import bayesmiss as bm
from bayesmiss.bayes import functions
from tests.samples import assert_recovers, hide, missing_covariate, missing_outcome, says, warns


def assert_maximises(fit, values, log_density, grid, log_cell=0.0):
    """``log_density(theta, rows, v)`` is the joint density at a value v of the missing variable."""
    seen = values.notna().to_numpy()
    theta = np.concatenate([fit.params, fit.nuisance.estimate])
    errors = np.concatenate([fit.bse, fit.nuisance.std_error])

    def loglik(step):
        at = theta + errors * step
        summed = logsumexp(log_density(at, ~seen, grid[:, None]) + log_cell, axis=0)
        return log_density(at, seen, values[seen].to_numpy()).sum() + summed.sum()

    assert fit.converged
    assert fit.llf == pytest.approx(loglik(0), abs=2e-3)
    np.testing.assert_allclose(approx_fprime(0 * theta, loglik, 1e-6), 0, atol=0.02)


@pytest.mark.parametrize("base", [0.2, 4.0], ids=["small counts", "large counts"])
@pytest.mark.slow
def test_a_missing_count_outcome(base):
    data = missing_outcome(300, "poisson", base=base)
    w, z, sign = data.w.to_numpy(), data.z.to_numpy(), np.where(data.y.isna(), -1, 1)

    def log_density(t, rows, y):
        outcome = stats.poisson.logpmf(y, np.exp(t[0] + t[1] * w[rows] + t[2] * z[rows]))
        return outcome + log_expit(sign[rows] * (t[3] + t[4] * y + t[5] * w[rows]))

    fit = bm.fit("y ~ w + z", data, method="selection_mle", family="poisson", instrument="z")

    assert_maximises(fit, data.y, log_density, np.arange(2000))


@pytest.mark.slow
def test_a_missing_binary_outcome():
    data = missing_outcome(2000, "binomial")
    w, z, sign = data.w.to_numpy(), data.z.to_numpy(), np.where(data.y.isna(), -1, 1)

    def log_density(t, rows, y):
        outcome = log_expit((2 * y - 1) * (t[0] + t[1] * w[rows] + t[2] * z[rows]))
        return outcome + log_expit(sign[rows] * (t[3] + t[4] * y + t[5] * w[rows]))

    fit = bm.fit("y ~ w + z", data, method="selection_mle", family="binomial", instrument="z")

    assert_maximises(fit, data.y, log_density, np.arange(2))


@pytest.mark.slow
def test_a_tight_quadratic_whose_rows_have_two_peaks():
    rng = np.random.default_rng(0)
    u = rng.normal(size=300)
    y = 0.3 * u + u**2 + 0.15 * rng.normal(size=300)
    data = hide(pd.DataFrame({"y": y, "u": u}), "u", 0.6, rng)

    def log_density(t, rows, u):
        outcome = stats.norm.logpdf(y[rows], t[0] + t[1] * u + t[2] * u**2, t[3])
        return outcome + stats.norm.logpdf(u, t[4], t[5])

    fit = bm.fit("y ~ u + I(u**2)", data, method="mar_mle")

    assert_maximises(fit, data.u, log_density, np.arange(-8, 8, 0.005), np.log(0.005))


@pytest.mark.slow
def test_a_covariate_under_a_logarithm_is_lognormal():
    data = missing_covariate().assign(u=lambda d: np.exp(d.u))
    y, w, logs = data.y.to_numpy(), data.w.to_numpy(), np.arange(-10, 10, 0.02)

    def log_density(t, rows, u):
        outcome = stats.norm.logpdf(y[rows], t[0] + t[1] * np.log(u) + t[2] * w[rows], t[3])
        return outcome + stats.lognorm.logpdf(u, t[6], scale=np.exp(t[4] + t[5] * w[rows]))

    fit = bm.fit("y ~ np.log(u) + w", data, method="mar_mle")

    assert_maximises(fit, data.u, log_density, np.exp(logs), np.log(0.02) + logs[:, None])
    assert "lognormal" in fit.summary(full=True)


@pytest.mark.slow
def test_a_missing_category_of_three_levels():
    data = missing_covariate().assign(u=lambda d: pd.cut(d.u, [-9, -0.5, 0.5, 9], labels=False))
    y, w = data.y.to_numpy(), data.w.to_numpy()

    def log_density(t, rows, u):
        mean = t[0] + t[1] * (u == 1) + t[2] * (u == 2) + t[3] * w[rows]
        shares = log_softmax([0 * w[rows], t[5] + t[6] * w[rows], t[7] + t[8] * w[rows]], axis=0)
        return stats.norm.logpdf(y[rows], mean, t[4]) + sum((u == k) * shares[k] for k in range(3))

    fit = bm.fit("y ~ u + w", data.assign(u=data.u.map(dict(enumerate("abc")))), method="mar_mle")

    assert_maximises(fit, data.u, log_density, np.arange(3))


@pytest.mark.slow
def test_a_nearly_deterministic_outcome_gives_the_factored_normal_answer():
    # For bivariate normal data with y complete, the maximum is that of p(y) p(u | y).
    rng = np.random.default_rng(0)
    u = rng.normal(size=300)
    y = 2 + 3 * u + 0.01 * rng.normal(size=300)
    data = hide(pd.DataFrame({"y": y, "u": u}), "u", expit(y - 2), rng)
    reverse = smf.ols("u ~ y", data).fit()
    slope = (
        reverse.params.y * y.var() / (reverse.params.y**2 * y.var() + reverse.ssr / reverse.nobs)
    )

    fit = bm.fit("y ~ u", data, method="mar_mle")

    assert fit.params.u == pytest.approx(slope, abs=1e-3 * fit.bse.u)
    assert fit.diagnostics["implied_mean"] == pytest.approx(
        reverse.predict(data[data.u.isna()]).mean(), abs=1e-4
    )


@pytest.mark.slow
def test_a_missing_outcome_at_random_gives_the_complete_case_estimates():
    data = missing_outcome()

    fit = bm.fit("y ~ w + z", data, method="mar_mle")

    ordinary = smf.ols("y ~ w + z", data).fit()
    np.testing.assert_allclose(fit.params, ordinary.params, atol=1e-6)
    assert fit.scale == pytest.approx(ordinary.ssr / ordinary.nobs)


@pytest.mark.slow
def test_the_mechanism_takes_the_outcome_as_the_formula_writes_it():
    data = missing_outcome().assign(pay=lambda d: np.exp(d.y))
    plain = bm.fit("y ~ w + z", data, method="selection_mle", instrument="z")

    fit = bm.fit("np.log(pay) ~ w + z", data, method="selection_mle", instrument="z")

    np.testing.assert_allclose(fit.params, plain.params, atol=1e-6)
    assert "np.log(pay)" in set(fit.nuisance.term)
    with pytest.raises(bm.SpecificationError, match="as the formula does"):
        bm.fit("np.log(pay) ~ w + z", data, method="selection_mle", mechanism="pay + w")


@pytest.mark.slow
def test_a_selection_model_removes_a_bias_that_missing_at_random_keeps():
    data = missing_outcome(5000, tilt=-1.5)
    truth = {"Intercept": 0.2, "w": 0.3, "z": 0.8}

    both = bm.compare("y ~ w + z", data, instrument="z", methods=["mar_mle", "selection_mle"])

    assert_recovers(both["selection_mle"], truth)
    assert both["mar_mle"].params.Intercept < 0.2 - 10 * both["mar_mle"].bse.Intercept
    fit = both["selection_mle"]
    assert not fit.weakly_identified
    assert fit.diagnostics["observed_mean"] == pytest.approx(data.y.mean())
    share = data.y.isna().mean()
    overall = share * fit.diagnostics["implied_mean"] + (1 - share) * data.y.mean()
    assert overall == pytest.approx(0.2, abs=0.1)
    assert "Implied mean of 'y' where it is missing" in fit.summary(full=True)


@pytest.mark.parametrize("instrument", [None, "noise"])
@pytest.mark.slow
def test_identification_by_distributional_form_alone_is_said(instrument):
    data = missing_outcome().assign(noise=np.random.default_rng(9).normal(size=600))
    formula = "y ~ w + z + noise"

    fit = bm.fit(formula, data, method="selection_mle", instrument=instrument)

    assert says(fit, "distributional form")
    assert fit.weakly_identified
    assert "weakly identified" in fit.summary()


@pytest.mark.slow
def test_a_transformed_outcome_is_no_instrument_if_the_mechanism_has_its_column():
    data = missing_covariate(900).assign(y=lambda d: np.exp(d.y / 3))

    fit = bm.fit("np.log(y) ~ u + w", data, method="selection_mle", mechanism="u + w + y")

    assert fit.weakly_identified and not fit.diagnostics["identified_by"]


@pytest.mark.slow
def test_local_maxima_are_reported_and_the_highest_is_kept():
    # Two humps in the observed values: the gap between them can be blamed on either side.
    rng = np.random.default_rng(0)
    y = np.append(rng.standard_t(5, size=300), np.full(200, np.nan))
    y[:150] = -y[150:300] + 0.02 * y[150:300] ** 2

    fit = bm.fit("y ~ 1", pd.DataFrame({"y": y}), method="selection_mle")

    best, other = fit.diagnostics["maxima"][:2]
    assert says(fit, "another local maximum")
    assert fit.llf == best["value"] > other["value"]
    assert best["implied_mean"] * other["implied_mean"] < 0


@pytest.mark.slow
def test_a_mechanism_that_runs_away_is_a_failure_with_the_reason():
    data = missing_outcome()
    data["site"] = np.where(data.y.notna() & (np.arange(600) % 5 == 0), 1, 0)

    fit = bm.fit("y ~ w + z + site", data, method="selection_mle", instrument="z")

    assert not fit.converged
    assert fit.params.isna().all()
    assert "'site' in the mechanism" in fit.warnings[0]
    assert not fit.tidy().converged.any()
    assert "did not converge" in fit.summary()


@pytest.mark.slow
def test_an_unidentified_selection_model_needs_the_users_own_prior():
    data = missing_outcome(family="binomial").assign(w=lambda d: d.w > 0)
    for method in ("selection_mle", "selection_bayes"):
        with pytest.raises(bm.SpecificationError, match="not identified"):
            bm.fit("y ~ w", data, method=method, family="binomial")

    priors = {"mechanism": {"y": (-1, 0.2)}}
    fit = bm.fit("y ~ w", data, method="selection_bayes", family="binomial", priors=priors)

    assert says(fit, "rests on your prior")
    tilt = fit.nuisance.set_index("term").loc["y"]
    assert (tilt.estimate, tilt.std_error) == pytest.approx((-1, 0.2), abs=0.03)


@pytest.mark.slow
def test_incomplete_rows_beyond_the_complete_ones_are_warned_of():
    data = missing_covariate()
    assert not says(bm.fit("y ~ u + w", data, method="mar_mle"), "outside the range")

    fit = bm.fit("y ~ u + w", data.assign(u=data.u.where(data.w < 1)), method="mar_mle")

    assert says(fit, "outside the range")
    assert fit.diagnostics["outside_range"]["w"] >= (data.w >= 1).sum()


@pytest.mark.slow
def test_a_column_named_in_the_covariate_model_must_not_predict_the_outcome():
    data = missing_covariate(2000, direct=0.5)

    modelled = bm.fit("y ~ u + w", data, method="mar_mle", auxiliary="z")
    assumed = bm.fit("y ~ u + w", data, method="mar_mle", covariate_model="u ~ w + z")

    assert not says(modelled, "directly")
    assert warns(assumed, "assumption", "rejected", about="z")
    # Missing completely at random, so the complete rows estimate the same coefficients.
    assert_recovers(modelled, smf.ols("y ~ u + w", data).fit().params, within=2)


@pytest.mark.slow
def test_other_data_and_formulas_reuse_one_function():
    first = bm.fit("y ~ u + w", missing_covariate(), method="mar_mle")
    before = dict(functions._made)

    bm.fit("y ~ u * w + z", missing_covariate(150, seed=1), method="mar_mle")
    again = bm.fit("y ~ u + w", missing_covariate(), method="mar_mle")

    assert functions._made == before
    pd.testing.assert_series_equal(again.params, first.params, check_exact=True)
