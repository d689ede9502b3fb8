"""Multiple imputation: the compatible engine, and the keywords that both engines take."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from scipy.special import expit

import bayesmiss as bm
from comparisons import imputation
from tests.samples import (
    assert_recovers,
    hide,
    missing_covariate,
    missing_outcome,
    says,
    trial,
    two_arms,
)

PEERS = pd.read_csv(Path(imputation.__file__).parent / "output" / "imputation.csv")


@pytest.mark.parametrize("case", PEERS.case.unique())
def test_agrees_with_mice_and_smcfcs_within_monte_carlo_error(case):
    for row in PEERS[PEERS.case == case].itertuples():
        estimate, error = imputation.ours(case, row.delta, row.term)

        assert abs(estimate - row.theirs) < 3.5 * row.noise
        assert error == pytest.approx(row.their_se, rel=0.1)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
@pytest.mark.parametrize("formula", ["y ~ x * z", "y ~ x + z + I(x**2)"])
@pytest.mark.slow
def test_estimates_errors_and_influence_tend_to_the_likelihoods(formula, family):
    data = imputation.with_product(family, np.random.default_rng(1), 1500, square="I" in formula)

    c = bm.compare(formula, data, family=family, methods=["mar_mle", "mi"], engine="compatible")

    mi, mle = c["mi"], c["mar_mle"]
    np.testing.assert_allclose((mi.params - mle.params) / mle.bse, 0, atol=0.35)
    np.testing.assert_allclose(mi.bse / mle.bse, 1, atol=0.15)
    assert (np.linalg.norm(mi.influence - mle.influence, axis=0) < 0.4 * mle.bse).all()
    assert set(c.agreement().verdict) == {"agree"}


@pytest.mark.parametrize("engine", ["chained", "compatible"])
def test_pooling_is_rubins_rules_on_the_completed_data(engine):
    data = missing_covariate(60).assign(note="kept")
    fit = bm.fit("y ~ u * w", data, method="mi", imputations=8, engine=engine, cov_type="model")

    fits = [smf.ols("y ~ u * w", each).fit() for each in fit.completed()]

    estimates = pd.DataFrame([each.params for each in fits])
    within, between = np.mean([each.bse**2 for each in fits], axis=0), estimates.var()
    total = within + between * 9 / 8
    share = 9 / 8 * between / total
    df = 1 / (share**2 / 7 + 1 / (57 / 59 * 56 * (1 - share)))
    np.testing.assert_allclose(fit.params, estimates.mean())
    np.testing.assert_allclose(fit.bse**2, total)
    np.testing.assert_allclose(fit.conf_int()[1] - fit.params, stats.t.ppf(0.975, df) * total**0.5)
    ratio = share / (1 - share)
    information = (ratio + 2 / (df + 3)) / (1 + ratio)
    np.testing.assert_allclose(pd.Series(fit.diagnostics["missing_information"]), information)
    np.testing.assert_allclose(pd.Series(fit.diagnostics["monte_carlo_error"]) ** 2, between / 8)
    first = fit.completed()[0]
    pd.testing.assert_frame_equal(first[data.u.notna()], data.dropna())
    assert first.notna().all(axis=None)


def test_parameter_draws_give_the_exact_posterior_predictive_law():
    # A missing outcome with an intercept alone is predicted by a scaled t with n - 1 df.
    y = np.array([1.0, 2, 4, 7, 8, 3, 5, np.nan])
    fit = bm.fit("y ~ 1", {"y": y}, method="mi", imputations=3000, engine="compatible")

    draws = np.array([each.y.iloc[-1] for each in fit.completed()])

    distribution = stats.t(6, np.nanmean(y), np.nanstd(y, ddof=1) * np.sqrt(8 / 7))
    assert stats.kstest(draws, distribution.cdf).pvalue > 0.01


def test_a_positive_covariate_under_a_logarithm_and_a_count():
    rng = np.random.default_rng(0)
    z = rng.normal(size=2000)
    u, k = rng.lognormal(0.5 * z), rng.poisson(np.exp(0.5 + 0.3 * z))
    data = pd.DataFrame({"y": rng.normal(np.log(u) + 0.5 * k + z), "u": u, "k": k, "z": z})
    chance, truth = expit(data.y), {"Intercept": 0, "np.log(u)": 1, "k": 0.5, "z": 1}

    for name, family in [("u", None), ("k", "poisson")]:
        gappy = hide(data, name, chance, rng)
        fit = bm.fit("y ~ np.log(u) + k + z", gappy, method="mi", covariate_family=family)

        assert_recovers(fit, truth)
        assert (fit.completed()[0].u > 0).all() and (fit.completed()[0].k % 1 == 0).all()


def test_by_keeps_a_difference_between_arms_that_the_formula_leaves_out():
    data = trial(4000, slopes=(0, 2))
    chance = np.where(data.arm == "treated", expit(2 * data.base), 1)
    gappy = hide(data, "y", chance, np.random.default_rng(1))
    truth = smf.ols("y ~ arm + base", data).fit().params

    apart, together = (bm.fit("y ~ arm + base", gappy, method="mi", by=by) for by in ("arm", None))

    assert_recovers(apart, truth)
    assert (abs(together.params - truth) > 5 * together.bse).any()


@pytest.mark.parametrize(
    "keywords", [{"by": "arm", "reference": "control"}, {"reference": {"arm": "control"}}]
)
def test_reference_gives_the_missing_treated_no_effect(keywords):
    data = trial(6000)
    # With no gaps in the control arm, its model is fitted for the others' sake alone.
    chance = np.where((data.arm == "control") & ("by" in keywords), 1, 0.6)
    data = hide(data, "y", chance, np.random.default_rng(1))

    fit = bm.fit("y ~ 0 + arm + base", data, method="mi", **keywords)

    assert_recovers(fit, {"arm[control]": 0, "arm[treated]": 0.6, "base": 1})
    assert "not missing at random" in " ".join(fit.notes)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_bounds_keep_imputations_inside_without_piling_them_on_the_edge(family):
    data = missing_covariate(family=family)
    data["u"] = data.u.clip(-1, 1.5)

    keywords = {"family": family, "bounds": {"u": (-1, 1.5)}, "engine": "compatible"}

    fit = bm.fit("y ~ u + w", data, method="mi", **keywords)

    imputed = np.array([each.u[data.u.isna()] for each in fit.completed()])
    assert -1 < imputed.min() < -0.95 and 1.45 < imputed.max() < 1.5


def test_bounds_hold_the_chain_where_it_extrapolates():
    data = missing_covariate().dropna().assign(y=lambda d: (3 * d.w + d.y).where(d.w < 0.8))
    top = data.y.max()

    free, held = (bm.impute(data, "y ~ u + w", bounds=b) for b in (None, (None, top)))

    assert free[0].y.max() > top == held[0].y.max()


def test_few_imputations_warn_and_a_seed_repeats():
    data = missing_outcome()
    one, again, other = (
        bm.fit("y ~ w", data, method="mi", imputations=3, seed=s) for s in (1, 1, 2)
    )

    assert says(one, "Raise imputations=")
    assert one.params.equals(again.params) and not one.params.equals(other.params)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"by": "y"}, "cannot group"),
        ({"by": "base"}, "at most 50 groups"),
        ({"reference": "control"}, "needs its column"),
        ({"by": "arm", "reference": "contrl"}, "Did you mean 'control'"),
        ({"bounds": (0, None)}, "observed value.s. of 'y' lie outside"),
        ({"bounds": (1, 0)}, "lowest, highest"),
        ({"bounds": {"base": (0, 1)}}, "not an incomplete"),
        ({"imputations": 1}, "from 2 up"),
    ],
)
def test_bad_options_are_refused(keywords, words):
    data = hide(trial(200), "y", 0.7, np.random.default_rng(1))
    with pytest.raises(bm.BayesmissError, match=words):
        bm.fit("y ~ arm + base", data, method="mi", **keywords)


def test_reference_refuses_an_incomplete_covariate():
    with pytest.raises(bm.SpecificationError, match="covariate 'um' has missing values"):
        bm.fit("ym ~ arm + um", two_arms(), method="mi", incomplete="all", by="arm", reference=0)


@pytest.mark.parametrize(
    ("codes", "named"), [((1000001, 1000002), 1000001), ((False, True), "False")]
)
def test_reference_finds_its_level_however_it_is_coded(codes, named):
    data = two_arms()
    data["g"] = np.array(codes)[data.arm]
    plain, coded = (
        bm.fit(f"ym ~ C({by}) + w", data, method="mi", by=by, reference=level, seed=1)
        for by, level in [("arm", 0), ("g", named)]
    )
    assert coded.assumption == "reference"
    np.testing.assert_allclose(coded.params, plain.params, atol=0.05)
