"""Telling a wrong working model from a wrong assumption, and warning only of what matters."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import bayesmiss as bm
from comparisons.agreement import study_one
from tests.samples import assert_recovers, curved, hide, missing_covariate, over_dispersed, says


def words(text):
    return " ".join(text.split())


def bent():
    whole = curved(3000)
    return hide(whole, "u", expit(2.2 - 3 * whole.y.rank(pct=True)), np.random.default_rng(1))


@pytest.mark.slow
def test_a_likelihood_that_differs_from_its_partner_names_the_cause():
    counts = bm.fit("y ~ x + w", over_dispersed(), method="mar_mle", family="poisson")
    line = bm.fit("y ~ u + w", bent(), method="mar_mle")

    assert says(counts, "over-dispersion of 'y'") and says(counts, "Rely on calibrated_ipw")
    assert says(line, "a curved effect of 'u'")
    assert not bm.fit("y ~ u + w", missing_covariate(), method="mar_mle").warnings


@pytest.mark.slow
def test_the_verdict_says_which_kind_of_disagreement_it_found(tmp_path):
    methods = ["mar_mle", "calibrated_ipw"]
    naive = bm.method("ipw", propensity_model="w")
    models = bm.compare("y ~ u + w", bent(), methods=[*methods, naive])
    gaps = bm.compare(
        "y ~ x + z", study_one(np.random.default_rng(0), 4000), methods=["complete_case", *methods]
    )

    assert "points to a working model" in words(models.summary(full=True))
    assert "assumptions about the missing values fails" not in words(models.summary(full=True))
    assert "assumptions about the missing values fails" in words(gaps.summary(full=True))
    assert "main analysis, by calibrated" in models.report(tmp_path / "r.md").read_text()


def test_a_fit_that_fails_its_own_check_is_shown_but_not_counted():
    data = missing_covariate(3000, direct=0.5)

    c = bm.compare(
        "y ~ u + w",
        data,
        instrument="z",
        methods=["complete_case", "instrumented_ipw", "adjusted_score"],
    )

    assert c["adjusted_score"].set_aside and "disagree" in set(c.agreement().verdict)
    text = " ".join(c.summary(full=True).split())
    assert "(adjusted_score) #" in text and "Some estimates disagree" not in text
    assert "The data reject what the adjusted score rests on" in text


def squared(name="w"):
    """u and being seen both follow the square of w."""
    rng = np.random.default_rng(0)
    w = rng.normal(size=3000)
    u = rng.normal(w**2, 0.5)
    data = pd.DataFrame({"y": rng.normal(u + w, 2), "u": u, name: w})
    return hide(data, "u", expit(1.5 - 0.5 * w**2 - 0.4 * data.y), rng)


@pytest.mark.parametrize("name", ["w", "waist size"])
@pytest.mark.parametrize("method", ["mar_mle", "mar_bayes", "ipw"])
def test_the_keyword_in_a_warning_can_be_pasted_and_mends_the_fit(method, name):
    formula, data = f"y ~ u + `{name}`", squared(name)
    stated = {"covariate_model": f"u ~ `{name}`"}
    if method == "ipw":
        stated = {"propensity_model": f"y + `{name}`"}
    warnings = bm.fit(formula, data, method=method, **stated).warnings
    (advice,) = re.findall(r"Use (\w+=\".*?\")\.", " ".join(warnings))

    mended = bm.fit(formula, data, method=method, **eval(f"dict({advice})"))

    assert "** 2)" in advice and not says(mended, "The data reject")
    assert_recovers(mended, {"Intercept": 0, "u": 1, name: 1})


@pytest.mark.slow
def test_in_a_comparison_the_advice_is_for_one_method_alone():
    first = bm.method("mar_mle", label="mine", dispersion=4, covariate_model="u ~ w")
    c = bm.compare("y ~ u + w", squared(), methods=["complete_case", first])
    (advice,) = re.findall(r"use (bm\.method\(.*\"\))\.", " ".join(c["mine"].warnings))

    again = bm.compare("y ~ u + w", squared(), methods=["complete_case", eval(advice)])

    assert again["mine"].scale == 4 and not says(again["mine"], "The data reject")
    assert again.sensitivity("u", delta=0).method == "calibrated_ipw"


@pytest.mark.slow
def test_in_the_demo_only_the_fit_that_is_off_has_a_warning():
    data = bm.datasets.load("nhanes_bodyfat")

    c = bm.compare(
        "hypertension ~ body_fat + male + age", data, family="binomial", instrument="bmi"
    )

    assert [label for label in c if c[label].warnings] == ["adjusted_score"]
    assert {"calibrated_ipw", "instrumented_ipw"} <= set(c)
    assert "That does not matter" in " ".join(c["mar_mle"].notes)
