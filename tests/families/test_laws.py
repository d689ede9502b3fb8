"""Each law against scipy, and against its own draws."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit, log_softmax

import bayesmiss as bm
from bayesmiss.families import FAMILIES, families_for
from tests.samples import missing_covariate

V = np.array([0.0, 1.0, 1.0, 0.0])


LAWS = {
    "gaussian": lambda a, b: stats.norm.logpdf(V, a, np.exp(b)),
    "truncated_normal": lambda a, b: stats.truncnorm.logpdf(
        V, -a / np.exp(b), np.inf, a, np.exp(b)
    ),
    "negative_binomial": lambda a, b: stats.nbinom.logpmf(V, np.exp(b), expit(b - a)),
    "categorical": lambda a, b: log_softmax([0 * a, a, b], axis=0)[V.astype(int), range(4)],
    "binomial": lambda a: stats.bernoulli.logpmf(V, expit(a)),
    "probit": lambda a: stats.bernoulli.logpmf(V, stats.norm.cdf(a)),
    "poisson": lambda a: stats.poisson.logpmf(V, np.exp(a)),
}


@pytest.mark.parametrize("distribution", LAWS)
def test_densities_and_their_derivatives(distribution):
    count = LAWS[distribution].__code__.co_argcount
    predictors = np.random.default_rng(0).normal(size=(count, 4))

    density = FAMILIES[distribution].distribution.density

    at = density(V, predictors)

    np.testing.assert_allclose(at.log, LAWS[distribution](*predictors))
    np.testing.assert_allclose(
        FAMILIES[distribution].distribution.log_density(V, predictors), at.log
    )
    for k, nudge in enumerate(1e-6 * np.eye(count)[:, :, None]):
        up, down = density(V, predictors + nudge), density(V, predictors - nudge)
        np.testing.assert_allclose(at.first[k], (up.log - down.log) / 2e-6, atol=1e-6)
        np.testing.assert_allclose(
            at.second[k], np.subtract(up.first, down.first) / 2e-6, atol=1e-6
        )


@pytest.mark.parametrize(
    "family", [f for f in families_for("outcome") if not f.distribution.is_hazard], ids=str
)
def test_draws_have_the_moments_that_the_law_states(family):
    distribution = (
        family.distribution.with_levels(4)
        if family.distribution.is_ordinal
        else family.distribution
    )
    predictors = [np.full(400_000, 0.7), *np.zeros(len(distribution.extras))]

    v = distribution.draw(predictors, np.random.default_rng(0))

    score = distribution.density(v, predictors).first[0]
    means = np.bincount(v) / len(v) if distribution.is_ordinal else [v.mean()]
    np.testing.assert_allclose(
        means, distribution.means(predictors)[0], rtol=0.02 if distribution.is_ordinal else 0.01
    )
    assert score.var() == pytest.approx(distribution.information(predictors)[0], rel=0.02)
    assert (score**2).var() == pytest.approx(
        distribution.variance_of_squared_score(predictors)[0], rel=0.08
    )


@pytest.mark.parametrize("keyword", ["family", "covariate_family", "working_family"])
def test_an_unknown_name_is_an_error_and_never_another_law(keyword):
    method = "acc" if keyword == "working_family" else "mi"

    with pytest.raises(bm.SpecificationError, match="'gamma'"):
        bm.fit("y ~ u", missing_covariate(), method=method, **{keyword: "gamma"})


@pytest.mark.parametrize(
    ("given", "said"),
    [
        ("negativebinomial", "mean 'negative_binomial'"),
        ("negbin", "mean 'negative_binomial'"),
        ("logistic", "mean 'binomial'"),
        ("quasibinomial", "The choices are"),
    ],
)
def test_a_suggested_family_is_the_one_that_was_meant(given, said):
    with pytest.raises(bm.SpecificationError, match=said):
        bm.fit("y ~ u", missing_covariate(), method="complete_case", family=given)
