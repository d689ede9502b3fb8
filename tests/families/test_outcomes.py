"""Ordinal, probit and risk-ratio outcomes, through each method that takes them."""

import numpy as np
import pandas as pd
import pytest

import bayesmiss as bm
from comparisons.quantities import CUTS, TILT, TRUTHS, of_family
from tests.samples import assert_recovers

FORMULA = "y ~ u + w"
FAMILIES = pytest.mark.parametrize("family", TRUTHS)
MI = bm.method("mi", imputations=10)
COMPATIBLE = bm.method("mi", engine="compatible", imputations=10)
slow = pytest.mark.slow


def sample(family, gaps="u by y", n=1000):
    return of_family(family, gaps, np.random.default_rng(0), n)


@FAMILIES
@pytest.mark.parametrize(
    "method",
    [
        MI,
        COMPATIBLE,
        "ipw",
        "aipw",
        "calibrated_ipw",
        "instrumented_ipw",
        pytest.param("mar_mle", marks=slow),
    ],
    ids=str,
)
def test_a_missing_covariate_is_recovered(family, method):
    fit = bm.fit(FORMULA, sample(family), method=method, family=family, instrument="z")

    assert_recovers(fit, TRUTHS[family])
    np.testing.assert_allclose(np.linalg.norm(fit.influence, axis=0), fit.bse, rtol=0.25)


@FAMILIES
@pytest.mark.parametrize(
    "method", ["calibrated_ipw", "mi", pytest.param("selection_mle", marks=slow)]
)
def test_a_selection_curve_recovers_the_truth_at_the_true_delta(family, method):
    own = {"imputations": 10} if method == "mi" else {}
    data = sample(family, "u by u")

    curve = bm.sensitivity(FORMULA, data, term="u", delta=TILT, method=method, family=family, **own)

    (row,) = curve.tidy().itertuples()
    assert abs(row.estimate - TRUTHS[family]["u"]) < 3.5 * row.std_error


@pytest.mark.parametrize("family", ["ordinal", "probit", "risk_ratio"])
@pytest.mark.parametrize("engine", ["chained", "compatible"])
def test_a_shift_raises_the_missing_outcomes(family, engine):
    data, keywords = (
        sample(family, "y by u"),
        {"family": family, "engine": engine, "imputations": 10},
    )

    curve = bm.sensitivity(FORMULA, data, term="u", kind="shift", delta=[-1, 0, 1, 30], **keywords)

    table = curve.tidy()
    assert table.implied_mean.is_monotonic_increasing and table.implied_mean[3] == pytest.approx(
        data.y.max()
    )
    assert table.estimate[1] == pytest.approx(
        bm.fit(FORMULA, data, method="mi", **keywords).params["u"], abs=1e-4
    )


def test_an_ordinal_outcome_may_be_ordered_words():
    data, words = sample("ordinal", "y by u"), ["none", "mild", "bad", "awful"]
    named = data.assign(y=pd.Categorical.from_codes(data.y.fillna(-1).astype(int), words, True))

    one, other = (bm.fit(FORMULA, d, method="aipw", family="ordinal") for d in (data, named))

    np.testing.assert_allclose(one.params, other.params)
    assert list(other.nuisance.term[:3]) == ["none|mild", "mild|bad", "bad|awful"]
    assert (abs(other.nuisance.estimate[:3] - CUTS) < 3.5 * other.nuisance.std_error[:3]).all()
    shifted = bm.sensitivity(
        FORMULA, named, term="u", kind="shift", delta=1, family="ordinal", imputations=5
    )
    assert "each higher level" in shifted.summary()
    with pytest.raises(bm.BayesmissError, match="order"):
        bm.fit(FORMULA, named.astype({"y": object}), method="ipw", family="ordinal")


def test_an_ordinal_outcome_has_a_share_for_each_level():
    data = sample("ordinal").dropna()

    fit = bm.fit("y ~ 1", data, method="complete_case", family="ordinal", estimand=bm.marginal())

    shares = data.y.value_counts(normalize=True).sort_index()
    np.testing.assert_allclose(fit.params, shares, atol=1e-6)
    np.testing.assert_allclose(fit.bse, np.sqrt(shares * (1 - shares) / len(data)), rtol=1e-3)


@pytest.mark.parametrize(
    ("family", "name"), [("ordinal", "odds ratio"), ("risk_ratio", "risk ratio")]
)
def test_ratios_go_by_their_own_names(family, name):
    fit = bm.fit(FORMULA, sample(family), method="ipw", family=family)

    assert name in fit.summary(exponentiate=True)


def test_a_probit_has_no_ratios():
    fit = bm.fit(FORMULA, sample("probit"), method="ipw", family="probit")

    assert "ratio" not in fit.summary()
    with pytest.raises(bm.SpecificationError, match="not ratios"):
        fit.tidy(exponentiate=True)


@pytest.mark.parametrize(
    ("family", "method"),
    [
        ("risk_ratio", "mar_bayes"),
        ("risk_ratio", "pseudo_likelihood"),
        ("ordinal", "xz2"),
        ("probit", "adjusted_score"),
    ],
)
def test_an_untested_combination_is_refused(family, method):
    with pytest.raises(bm.SpecificationError, match=f"not '{family}'"):
        bm.fit(FORMULA, sample(family), method=method, family=family, instrument="z")


def test_an_ordinal_covariate_is_imputed_by_its_law():
    data = sample("ordinal", "y by u")
    data["score"] = np.random.default_rng(1).normal(data.y.fillna(0) + data.w)
    data = data.dropna().assign(
        y=lambda d: d.y.mask(np.random.default_rng(2).logistic(d.score) > 2.5)
    )

    fit = bm.fit("score ~ y + w", data, method="mi", covariate_family="ordinal")

    assert_recovers(fit, {"Intercept": 0, "y": 1, "w": 1})
    assert set(fit.completed()[0].y) == {0, 1, 2, 3}
