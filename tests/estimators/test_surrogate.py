"""Fang's estimators, and his naive comparators."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats
from scipy.optimize import minimize
from scipy.special import expit, logsumexp

import bayesmiss as bm
from bayesmiss.estimators.instrument.kernel import MAX_ROWS
from comparisons.generators import with_surrogate
from tests.samples import assert_recovers, hide, says

DATA = with_surrogate("gaussian", np.random.default_rng(0))
TRUTH = {"Intercept": 1, "u": 1, "z": 1}


def varied(n=1500, curve=0.0, direct=0.0, strength=3.0):
    rng = np.random.default_rng(0)
    s = rng.normal(size=n)
    z = rng.normal(1 + 2 * s + curve * s**2)
    u = rng.normal(1 - z + strength * s)
    y = rng.normal(1 + u + z + direct * s)
    return hide(pd.DataFrame({"y": y, "u": u, "z": z, "s": s}), "u", expit(0.3 * (y + u)), rng)


def test_a_poisson_outcome_has_the_closed_form():
    data = with_surrogate("poisson", np.random.default_rng(0))

    fit = bm.fit("y ~ u + z", data, method="surrogate", family="poisson", surrogate="s")

    g = fit.nuisance.query("response == 'u'").set_index("term").estimate
    filled = data.assign(u=g.Intercept + g.z * data.z + g.s * data.s)
    expected = smf.glm("y ~ u + z", filled, family=sm.families.Poisson()).fit().params
    expected["Intercept"] -= expected.u**2 * g.sigma**2 / 2
    np.testing.assert_allclose(fit.params, expected, atol=1e-7)


def test_a_discrete_covariate_restricts_the_sum_to_its_stratum():
    data = DATA.assign(z=(DATA.z > 1) * 1.0)
    u, z, s = data[["u", "z", "s"]].to_numpy().T
    seen = ~np.isnan(u)

    def loss(g):
        log_f = stats.norm.logpdf(u[seen, None], g[0] + g[1] * z + g[2] * s, np.exp(g[3]))
        return np.sum(logsumexp(log_f, b=z[seen, None] == z, axis=1) - np.diag(log_f[:, seen]))

    g = minimize(loss, [0, 0, 1, 0]).x
    expected = smf.ols("y ~ u + z", data.assign(u=g[0] + g[1] * z + g[2] * s)).fit().params

    fit = bm.fit("y ~ u + z", data, method="surrogate_kernel", surrogate="s")

    np.testing.assert_allclose(fit.params, expected, atol=1e-4)


def test_with_no_complete_covariate_the_kernel_changes_nothing():
    both = bm.compare("y ~ u", DATA, surrogate="s", methods=["surrogate", "surrogate_kernel"])

    np.testing.assert_allclose(both["surrogate_kernel"].params, both["surrogate"].params, atol=1e-6)
    np.testing.assert_allclose(both["surrogate_kernel"].bse, both["surrogate"].bse, atol=1e-6)


def test_a_curved_complete_covariate_is_found_and_the_kernel_does_not_mind_it():
    data = varied(curve=0.5).assign(g=np.arange(1500) % 2)
    right = bm.method("surrogate", label="right", covariate_model="z ~ s + I(s**2)")

    c = bm.compare(
        "y ~ u + z + g", data, surrogate="s", methods=["surrogate", right, "surrogate_kernel"]
    )

    assert "z ~ s + I(s ** 2)" in str(c["surrogate"].diagnostics["replaced_models"])
    assert_recovers(c["surrogate"], TRUTH | {"g": 0})
    assert not c["right"].warnings
    assert_recovers(c["right"], TRUTH | {"g": 0})
    assert_recovers(c["surrogate_kernel"], TRUTH | {"g": 0})
    assert c["surrogate_kernel"].diagnostics["bandwidth"] == pytest.approx(
        {"z": np.std(data.z) / 1500 ** (1 / 6), "g": 0, "s": np.std(data.s) / 1500 ** (1 / 6)}
    )


@pytest.mark.parametrize("method", ["surrogate", "surrogate_kernel"])
@pytest.mark.parametrize(
    ("change", "words"), [({"direct": 0.5}, "'s' also predicts"), ({"strength": 0.1}, "weak")]
)
@pytest.mark.slow
def test_a_broken_assumption_is_warned_of(method, change, words):
    assert says(bm.fit("y ~ u + z", varied(800, **change), method=method, surrogate="s"), words)


def test_the_checks_rarely_warn_when_the_assumptions_hold():
    samples = (with_surrogate("gaussian", np.random.default_rng(seed)) for seed in range(60))

    fits = [bm.fit("y ~ u + z", data, method="surrogate", surrogate="s") for data in samples]

    # The tests' levels add up to 6%, so more than 9 of 60 would be a 0.3% event.
    assert sum(bool(fit.warnings) for fit in fits) <= 9


def test_the_naive_methods_are_ordinary_fits_to_filled_data_and_marked_as_biased():
    methods = ["surrogate", "surrogate_substitution", "single_imputation"]
    c = bm.compare("y ~ u + z", DATA, surrogate="s", methods=methods)

    g = c["surrogate"].nuisance.query("response == 'u'").set_index("term").estimate
    fillers = [DATA.s, g.Intercept + g.z * DATA.z + g.s * DATA.s]
    for method, filler in zip(methods[1:], fillers, strict=True):
        expected = smf.ols("y ~ u + z", DATA.assign(u=DATA.u.fillna(filler))).fit()
        np.testing.assert_allclose(c[method].params, expected.params, atol=1e-6)
        np.testing.assert_allclose(c[method].bse, expected.bse, atol=1e-6)
        assert c[method].assumption == "naive"
        assert "(biased)" in c[method].summary()
    assert "known to be biased" in c.summary()


@pytest.mark.slow
def test_the_default_comparison_has_the_surrogate_method_and_no_naive_one():
    c = bm.compare("y ~ u + z", varied(400), surrogate="s")

    assert list(c.fits)[-3:] == ["selection_mle", "instrumented_ipw", "surrogate"]


@pytest.mark.parametrize(
    ("formula", "data", "keywords", "message"),
    [
        ("y ~ u + z + s", DATA, {}, "in the formula, and a surrogate must say nothing"),
        ("y ~ u + z", DATA.assign(s=DATA.s > 0), {}, "not identified: 's' takes too few values"),
        (
            "y ~ u + z",
            DATA.assign(s=DATA.s > 0),
            {"method": "surrogate_kernel"},
            "not identified: 's' takes too few values",
        ),
        ("y ~ u + z", DATA, {"surrogate": None}, "needs surrogate="),
        ("y ~ u + z", varied(MAX_ROWS + 1), {"method": "surrogate_kernel"}, "at most 5,000 rows"),
        ("y ~ u + z", DATA, {"method": "surrogate_kernel", "bandwidth": {"zz": 1}}, "mean 'z'"),
        ("y ~ u + z", DATA, {"method": "surrogate_kernel", "bandwidth": 0.5}, "by column"),
        ("y ~ u", DATA, {"method": "surrogate_substitution", "surrogate": ["s", "z"]}, "one surr"),
    ],
)
def test_refusals(formula, data, keywords, message):
    with pytest.raises(bm.SpecificationError, match=message):
        bm.fit(formula, data, **{"method": "surrogate", "surrogate": "s", **keywords})
