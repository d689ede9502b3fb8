"""The negative binomial, as an outcome's distribution and as a covariate's."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import optimize, stats

import bayesmiss as bm
from bayesmiss.families import FAMILIES
from bayesmiss.numerics.quadrature import stretched_counts
from comparisons.generators import over_dispersed, over_dispersed_covariate
from tests.samples import assert_recovers, says

TRUTH = {"Intercept": 0.5, "u": 0.3, "w": 0.3}
COUNTS = {"family": "negative_binomial"}
POSTERIOR = bm.method("mar_bayes", draws=300)
COMPATIBLE = bm.method("mi", engine="compatible")


def test_complete_cases_match_statsmodels():
    data = over_dispersed("y", np.random.default_rng(0))
    peer = smf.negativebinomial("y ~ u + w", data).fit(method="newton", disp=False)

    fit = bm.fit("y ~ u + w", data, method="complete_case", **COUNTS)

    np.testing.assert_allclose(fit.params, peer.params[:3], atol=1e-6)
    assert fit.nuisance.estimate[0] == pytest.approx(1 / peer.params["alpha"], rel=1e-5)
    assert fit.llf == pytest.approx(peer.llf)
    assert "negative binomial regression (rate ratios)" in fit.summary()


@pytest.mark.parametrize("missing", ["u", "y"])
@pytest.mark.parametrize(
    "method", ["mar_mle", "mi", COMPATIBLE, pytest.param(POSTERIOR, marks=pytest.mark.slow)]
)
def test_a_missing_value_is_recovered(method, missing):
    data = over_dispersed(missing, np.random.default_rng(1), n=600)

    fit = bm.fit("y ~ u + w", data, method=method, **COUNTS)

    assert_recovers(fit, TRUTH)
    np.testing.assert_allclose(np.linalg.norm(fit.influence, axis=0), fit.bse, rtol=0.2)


@pytest.mark.parametrize("method", ["mi", pytest.param(POSTERIOR, marks=pytest.mark.slow)])
def test_a_missing_count_covariate_is_recovered(method):
    data = over_dispersed_covariate(np.random.default_rng(2), n=600)

    fit = bm.fit("y ~ u + w", data, method=method, covariate_family="negative_binomial")

    assert_recovers(fit, TRUTH)


@pytest.mark.slow
def test_the_covariates_likelihood_is_that_of_a_plain_sum():
    data = over_dispersed_covariate(np.random.default_rng(3), n=300)
    u, y, w = (data[[name]].to_numpy() for name in "uyw")
    counts = np.arange(200)

    def loglik(p):
        shape, mean = np.exp(p[6]), np.exp(p[4] + p[5] * w)
        joint = stats.nbinom.pmf(counts, shape, shape / (shape + mean))
        joint *= stats.norm.pdf(y, p[0] + p[1] * counts + p[2] * w, np.exp(p[3]))
        return np.log((joint * (np.isnan(u) | (counts == u))).sum(axis=1)).sum()

    fit = bm.fit("y ~ u + w", data, method="mar_mle", covariate_family="negative_binomial")

    best = optimize.minimize(lambda p: -loglik(p), [0.5, 0.3, 0.3, 0, 1, 0.5, 0.4])
    np.testing.assert_allclose(fit.params, best.x[:3], atol=1e-4)
    assert fit.llf == pytest.approx(-best.fun, abs=1e-3)


@pytest.mark.parametrize(("mean", "shape"), [(3, 0.3), (40, 1), (2000, 5)])
def test_stretched_counts_sum_a_long_tail(mean, shape):
    distribution = stats.nbinom(shape, shape / (shape + mean))
    counts, weights = stretched_counts(96, distribution.ppf(1 - 1e-9))

    mass = weights * np.exp(
        FAMILIES["negative_binomial"].distribution.log_density(counts, np.log([mean, shape]))
    )

    assert (mass.sum(), mass @ counts) == pytest.approx((1, mean), rel=1e-5)


def test_counts_with_no_excess_variance_get_the_poisson_fit_and_a_warning():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": rng.binomial(6, 0.5, 300), "w": rng.normal(size=300)})

    fit = bm.fit("y ~ w", data, method="complete_case", **COUNTS)

    assert says(fit, "becomes the poisson one")
    np.testing.assert_allclose(fit.params, smf.poisson("y ~ w", data).fit(disp=False).params)


@pytest.mark.parametrize("method", ["xz2", "adjusted_score"])
def test_a_method_that_needs_a_canonical_law_refuses(method):
    data = over_dispersed("u", np.random.default_rng(0))

    with pytest.raises(bm.SpecificationError, match="not 'negative_binomial'"):
        bm.fit("y ~ u + w", data, method=method, instrument="z", **COUNTS)


@pytest.mark.parametrize("engine", ["chained", "compatible"])
def test_a_shift_multiplies_the_missing_counts(engine):
    data = over_dispersed("y", np.random.default_rng(0), n=2000)

    curve = bm.sensitivity(
        "y ~ u + w",
        data,
        term="u",
        kind="shift",
        delta=[0, 1],
        engine=engine,
        imputations=10,
        **COUNTS,
    )

    at_random, shifted = curve.tidy().implied_mean
    assert shifted / at_random == pytest.approx(np.e, rel=0.05)
