"""``cov_type="auto"``, and fits with too little information for any errors."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import bayesmiss as bm
from tests.samples import hide, missing_covariate, over_dispersed, says


def fanning(n=600):
    """The errors' spread grows with w."""
    rng = np.random.default_rng(0)
    u, w = rng.normal(size=(2, n))
    y = u + w + np.exp(0.6 * w) * rng.normal(size=n)
    return hide(pd.DataFrame({"y": y, "u": u, "w": w}), "u", 0.75, rng)


def test_unequal_spread_gets_the_jackknife_sandwich_and_a_t_law():
    theirs = smf.ols("y ~ u + w", fanning()).fit(cov_type="HC3")
    squares = theirs.get_influence().dfbeta ** 2
    df = 2 * squares.sum(axis=0) ** 2 / (len(squares) * squares.var(axis=0))

    auto, model, robust = (
        bm.fit("y ~ u + w", fanning(), method="complete_case", cov_type=kind)
        for kind in (None, "model", "robust")
    )

    np.testing.assert_allclose(auto.bse, theirs.bse)
    np.testing.assert_allclose(auto.conf_int()[1] - auto.params, stats.t.ppf(0.975, df) * auto.bse)
    np.testing.assert_allclose(model.bse, smf.ols("y ~ u + w", fanning()).fit().bse)
    np.testing.assert_allclose(robust.bse, theirs.HC0_se)
    pd.testing.assert_frame_equal(auto.influence, model.influence)
    assert "do not bear out" in auto.notes[0] and not auto.warnings


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_a_true_model_nearly_always_keeps_its_errors(family):
    def keeps(seed):
        fit = bm.fit(
            "y ~ u + w",
            missing_covariate(300, family, seed=seed),
            method="complete_case",
            family=family,
        )
        return not fit.notes

    assert np.mean([keeps(seed) for seed in range(100)]) >= 0.9


def test_an_over_dispersed_count_gets_errors_of_the_right_size():
    fit = bm.fit("y ~ x + w", over_dispersed(), method="complete_case", family="poisson")

    # The variance is mean + mean**2, at a mean near 4.6.
    assert fit.bse["x"] == pytest.approx(np.sqrt((1 + 1 / 4.6) / (0.7 * 3000)), rel=0.15)


@pytest.mark.slow
def test_a_likelihood_and_its_curve_switch_and_a_posterior_warns():
    c = bm.compare("y ~ u + w", fanning(), methods=["mar_mle", "mar_bayes"])
    curve = c.sensitivity("w", delta=[0, 0.01], method="selection_mle").tidy()

    mle, posterior = c["mar_mle"], c["mar_bayes"]
    assert mle.bse["w"] > np.linalg.norm(mle.influence["w"]) > 1.2 * posterior.bse["w"]
    np.testing.assert_allclose(curve.std_error, mle.bse["w"], rtol=0.01)
    assert says(posterior, "A posterior cannot allow for that")


def noise(n):
    rng = np.random.default_rng(0)
    return hide(pd.DataFrame(rng.normal(size=(n, 3)), columns=list("yuw")), "u", 0.7, rng)


@pytest.mark.parametrize("method", ["complete_case", "ipw", "calibrated_ipw", "mi"])
def test_few_events_and_a_giant_weight_are_marked(method):
    data = noise(500)
    giant = np.where(data.index == data.u.first_valid_index(), 1000, 1)

    def fit(frame, **keywords):
        return bm.fit("y ~ u + w", frame, method=method, **keywords)

    for event in (0, 1):
        rare = fit(data.assign(y=data.index % 63 == 0), family="binomial", event=event)
        assert rare.weakly_identified and says(rare, "hold only")
    heavy = fit(data.assign(k=giant), weights="k")
    assert not heavy.converged or (heavy.weakly_identified and says(heavy, "weights 'k'"))
    assert not fit(data.assign(k=1 + data.index % 4), weights="k").weakly_identified


def test_thirty_complete_rows_are_too_few_for_xz2_but_not_for_least_squares():
    data = noise(200).dropna().reset_index(drop=True)
    data = data.assign(u=data.u.where(data.index < 30))

    c = bm.compare("y ~ u + w", data, methods=["complete_case", "xz2"])

    assert c["xz2"].weakly_identified and not c["complete_case"].weakly_identified


def test_a_sandwich_cannot_see_the_error_of_a_level_with_one_row():
    data = fanning().assign(site=lambda d: np.where(d.index == d.u.first_valid_index(), "b", "a"))

    assert says(
        bm.fit("y ~ u + w + site", data, method="complete_case"), "'site[T.b]' rests on one"
    )
