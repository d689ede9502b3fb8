"""The agreement recipe, on estimates whose joint law is known."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

import bayesmiss as bm
from bayesmiss.analysis.agreement import contrasts
from bayesmiss.problem.estimate import Estimate
from bayesmiss.problem.findings import Findings
from comparisons.agreement import TIGHT, completely_at_random, study_one


def estimate(params, influence, **more):
    influence = np.array(influence, dtype=float)
    return Estimate(
        np.array(params, dtype=float),
        influence.T @ influence,
        influence,
        names=tuple(map(str, range(len(params)))),
        **more,
    )


def one_pair(gap, margin=None, **more):
    # Standard errors 5 and 4; the difference's is 3 before the floor of a tenth of 5.
    fits = {"a": estimate([gap], [[3], [4]], **more), "b": estimate([0], [[0], [4]])}
    return contrasts(fits, ["x"], margin).iloc[0]


def test_the_error_of_a_difference_worked_by_hand():
    row = one_pair(2.0)

    assert row.std_error == pytest.approx(np.hypot(3, 0.5))
    assert row.p_value == pytest.approx(2 * ndtr(-2 / np.hypot(3, 0.5)))
    assert row.bound == pytest.approx(2 + 1.645 * np.hypot(3, 0.5))
    assert one_pair(2.0, extra_cov=np.array([[16.0]])).std_error == pytest.approx(np.hypot(5, 0.5))


@pytest.mark.parametrize(
    ("gap", "margin", "verdict"),
    [
        (4.9, None, "agree"),
        (5.1, None, "inconclusive"),
        (6.2, None, "disagree"),
        (1.0, {"x": 6.0}, "inconclusive"),
        (5.1, {"x": 11.0}, "agree"),
        (6.2, {"x": 100.0}, "disagree"),
    ],
)
def test_verdicts(gap, margin, verdict):
    assert one_pair(gap, margin).verdict == verdict


def test_independent_contrasts_get_the_sidak_adjustment():
    rows = np.eye(10)
    fits = {"a": estimate([3.3, 0, 0, 0, 0], rows[:, :5]), "b": estimate([0] * 5, rows[:, 5:])}

    row = contrasts(fits, list("vwxyz"), None).iloc[0]

    assert row.p_adjusted == pytest.approx(1 - (1 - 2 * ndtr(-3.3 / np.sqrt(2))) ** 5, abs=0.008)
    assert (row.p_value < 0.05, row.verdict) == (True, "inconclusive")


def test_identical_fits_agree_and_failed_ones_are_untested():
    same = estimate([1.0], [[3], [4]])
    fits = {
        "a": same,
        "b": estimate([1.01], [[3], [4]]),
        "c": Estimate.failed(("0",), "", Findings()),
    }

    table = contrasts(fits, ["x"], None)

    assert list(table.verdict) == ["agree", "untested", "untested"]
    assert table.p_adjusted[0] == table.p_value[0] > 0.9


def test_verdicts_do_not_depend_on_units():
    data = completely_at_random("gaussian", np.random.default_rng(0))
    one, other = (
        bm.compare("y ~ u + w", each, instrument="z", methods=["complete_case", "adjusted_score"])
        for each in (data, data.assign(u=data.u * 1e6))
    )

    same = ["term", "p_value", "p_adjusted", "verdict"]
    pd.testing.assert_frame_equal(one.agreement()[same], other.agreement()[same], atol=1e-4)


@pytest.mark.slow
def test_a_real_difference_is_found_in_the_term_that_has_it():
    data = study_one(np.random.default_rng(0), n=4000)

    c = bm.compare("y ~ x + z", data, methods=["complete_case", "mar_mle"])

    verdicts = c.agreement().set_index("term").verdict
    assert (verdicts.Intercept, verdicts.x) == ("disagree", "agree")
    for margin, said in [(5, "are inside"), (0.001, "are not shown to be inside")]:
        summary = " ".join(c.summary({"Intercept": margin}).split())
        assert f"{said} the margin of {margin}" in summary


@pytest.mark.slow
def test_a_posterior_has_its_likelihoods_influence_and_a_prior_is_no_disagreement():
    data = completely_at_random("gaussian", np.random.default_rng(0))
    tight = bm.method("mar_bayes", label="tight", priors={"outcome": {"u": (0, 0.03)}})
    usual = bm.method("mar_bayes", label="usual", priors=TIGHT)

    c = bm.compare("y ~ u + w", data, methods=["mar_mle", "mar_bayes", tight, usual])

    for term in ("Intercept", "u", "w"):
        assert c["mar_bayes"].influence[term].corr(c["mar_mle"].influence[term]) > 0.98
    assert c["tight"].diagnostics["prior_pull"]["u"] < -5
    assert "Pull of the priors" in " ".join(c["tight"].warnings)
    assert "disagree" not in set(c.agreement().verdict)


@pytest.mark.parametrize(
    ("margin", "message"), [({"xx": 1}, "Did you mean 'x'"), ({"x": -1}, "above 0"), (0.1, "dict")]
)
def test_a_bad_margin_is_refused(margin, message):
    with pytest.raises(bm.SpecificationError, match=message):
        one_pair(1.0, margin)
