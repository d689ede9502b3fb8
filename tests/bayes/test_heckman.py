"""Heckman's model, against R's sampleSelection."""

import json

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import bayesmiss as bm
from comparisons.generators import selected
from tests.samples import REFERENCE, assert_recovers, external, says, warns

pytestmark = pytest.mark.slow

CASES = json.loads((REFERENCE / "heckman" / "sample_selection.json").read_text())["cases"]
BOTH = pytest.mark.parametrize("method", ["heckman", "heckman_two_step"])
DATA = selected(0.6, np.random.default_rng(0))
NAMES = {"(Intercept)": "Intercept", "invMillsRatio": "inverse_mills"}


def fit_case(name, method):
    data = bm.datasets.load("mroz").rename(columns={"kidslt6": "kids5", "kidsge6": "kids618"})
    data = external("mroz87") if name == "wage_two_maxima" else data.eval("expersq = exper**2")
    case = CASES[name]
    equation = case["selection_formula"].lstrip("~ ")
    options = {"selection_equation": equation, "cov_type": "model"}
    return bm.fit(case["outcome_formula"], data, method=method, **options)


def assert_matches(fit, answer):
    parts = {part: rows.set_index("term") for part, rows in fit.nuisance.groupby("part")}
    ours = {"outcome": fit.tidy().set_index("term"), "selection": parts["mechanism"]}
    for block, table in (ours | {"error": parts["outcome"]}).items():
        for term, value in answer[block]["estimate"].items():
            row, error = table.loc[NAMES.get(term, term)], answer[block]["se"][term]
            assert row.estimate == pytest.approx(value, abs=0.002 * (error or 0.01))
            assert error is None or row.std_error == pytest.approx(error, rel=0.002)
    # The shipped copy of the data is rounded differently from R's.
    assert fit.llf == pytest.approx(answer.get("loglik"), abs=1e-3)


@pytest.mark.parametrize("name", CASES)
def test_two_step_matches_r(name):
    assert_matches(fit_case(name, "heckman_two_step"), CASES[name]["two_step"])


@pytest.mark.parametrize("name", CASES)
def test_the_highest_maximum_matches_r(name):
    assert_matches(fit_case(name, "heckman"), CASES[name].get("ml_best", CASES[name]["ml"]))


def test_the_lower_maximum_is_reported():
    fit, lower = fit_case("wage_two_maxima", "heckman"), CASES["wage_two_maxima"]["ml"]

    assert says(fit, "another local maximum, lower by 101.6")
    assert fit.diagnostics["maxima"][1]["value"] == pytest.approx(lower["loglik"], abs=1e-4)
    assert fit.diagnostics["maxima"][1]["params"]["educ"] == pytest.approx(0.4570, abs=1e-4)


@BOTH
def test_no_exclusion_warns(method):
    fit = fit_case("no_exclusion", method)

    assert fit.weakly_identified and says(fit, "opposite of an instrument or shadow variable")
    assert not fit_case("log_wage", method).warnings


@BOTH
def test_the_truth_is_recovered_where_complete_cases_fail(method):
    data = selected(0.8, np.random.default_rng(1), 5000)

    fit = bm.fit("y ~ w", data, method=method, exclusion="e")

    assert_recovers(fit, {"Intercept": 1, "w": 0.5})
    assert bm.fit("y ~ w", data, method="complete_case").conf_int().loc["Intercept", 0] > 1.3


def test_the_default_comparison_needs_an_exclusion():
    assert "heckman" in bm.compare("y ~ w", DATA, exclusion="e").fits
    assert "exclusion=" in bm.compare("y ~ w", DATA).skipped["heckman"]


@BOTH
def test_an_auxiliary_is_never_an_exclusion(method):
    assert warns(bm.fit("y ~ w", DATA, method=method, auxiliary="e"), "identification", "weak")
    with pytest.raises(bm.SpecificationError, match="would make it an exclusion"):
        bm.fit("y ~ w", DATA, method=method, auxiliary="e", selection_equation="w + e")


@BOTH
@pytest.mark.parametrize(
    ("data", "keywords", "message"),
    [
        (DATA, {"selection_equation": "w + y"}, "uses the outcome"),
        (DATA, {"selection_equation": "w", "exclusion": "e"}, "would do nothing"),
        (DATA.assign(y=np.sign(DATA.y).clip(0)), {"family": "binomial"}, "'gaussian'"),
        (DATA.assign(e=DATA.y.notna()), {"exclusion": "e", "as_is": "y"}, "separation: 'e'"),
    ],
)
def test_bad_requests_are_refused(method, data, keywords, message):
    with pytest.raises(bm.BayesmissError, match=message):
        bm.fit("y ~ w", data, method=method, **keywords)


def test_a_correlation_of_one_is_not_passed_off_as_a_maximum():
    fit = bm.fit(
        "y ~ w", selected(1, np.random.default_rng(0), 200), method="heckman", exclusion="e"
    )

    assert not fit.converged or fit.weakly_identified


def test_the_fit_carries_a_pymc_model_that_draws_data():
    model = bm.fit("y ~ w", DATA, method="heckman", exclusion="e").model

    drawn = pd.DataFrame(pm.draw(model["rows"], random_seed=0), columns=["y", "observed"])

    assert (drawn.y.notna() == drawn.observed).all() and len(drawn) == len(DATA)
