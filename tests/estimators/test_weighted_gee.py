"""The weighted GEE's default model of dropout, in trials whose treatment does nothing."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import bayesmiss as bm

TERMS = "0 + C(visit) + C(visit):arm"
EFFECT = "C(visit)[4]:arm"
KEYWORDS = {"subject": "id", "visit": "visit"}
# The log odds of leaving after a visit, beyond their common level.
RULES = {
    "both arms alike": lambda arm, visit, last, before: last,
    "controls only": lambda arm, visit, last, before: (1 - arm) * last,
    "opposite ways": lambda arm, visit, last, before: (0.8 - 1.6 * arm) * last,
    "controls at the end": lambda arm, visit, last, before: (1 - arm) * (visit == 3) * last,
    "controls who worsen": lambda arm, visit, last, before: (1 - arm) * (last - before),
}


def null_trial(n, rule, seed=0):
    """Every outcome is standard normal before anyone leaves."""
    rng = np.random.default_rng(seed)
    arm = np.arange(n) % 2
    y = np.sqrt(0.7) * rng.normal(size=(n, 1)) + np.sqrt(0.3) * rng.normal(size=(n, 4))
    history = np.column_stack([np.zeros(n), y])
    for visit in (1, 2, 3):
        log_odds = RULES[rule](arm, visit, history[:, visit], history[:, visit - 1]) - 1.7
        y[rng.random(n) < expit(log_odds), visit:] = np.nan
    subjects = pd.DataFrame({"id": range(n), "arm": arm, "site": rng.choice(list("abc"), n)})
    return subjects.merge(pd.DataFrame({"visit": [1, 2, 3, 4]}), how="cross").assign(y=y.ravel())


def fit(data, formula=f"y ~ {TERMS}", **keywords):
    return bm.fit(formula, data, method="ipw", **KEYWORDS, **keywords)


@pytest.mark.parametrize("rule", RULES)
def test_no_effect_is_found_however_the_arms_leave(rule):
    found = fit(null_trial(10_000, rule))

    assert abs(found.params[EFFECT]) < 3 * found.bse[EFFECT] < 0.13


@pytest.mark.slow
def test_a_small_null_trial_is_rejected_about_one_time_in_twenty():
    p_values = [fit(null_trial(120, "controls only", seed)).pvalues[EFFECT] for seed in range(400)]

    assert 0.02 < np.mean(np.less(p_values, 0.05)) < 0.085


@pytest.mark.parametrize("outcome", ["I(y < 0)", "I(y < cut)"])
@pytest.mark.parametrize("model", [{}, {"propensity_model": "C(visit) + previous"}])
def test_a_responders_dropout_follows_the_score(outcome, model):
    data = null_trial(20_000, "both arms alike").assign(cut=lambda d: (d.id % 3 - 1) / 10)

    found = fit(data, f"{outcome} ~ 0 + C(visit)", family="binomial", **model)

    # Half respond, so the log odds are 0.
    assert abs(found.params["C(visit)[4]"]) < 3 * found.bse["C(visit)[4]"] < 0.08


def test_the_slopes_of_staying_are_reported_by_arm_and_visit():
    data = null_trial(10_000, "controls at the end")

    rows = fit(data.assign(y=10 * data.y)).nuisance.set_index("term")

    truth = pd.Series(0.0, rows.index)
    truth["arm 0, visit 4: previous"] = -0.1
    assert len(rows) == 6
    assert ((rows.estimate - truth).abs() < 3.5 * rows.std_error).all()
    assert rows.std_error.max() < 0.01


def test_a_long_tail_does_not_make_extreme_weights():
    data = null_trial(6000, "controls only")
    largest = 1 / np.prod([expit(1.7 - data.y.max())] * 3)

    found = fit(data.assign(y=np.exp(data.y)))

    assert found.diagnostics["largest_weight"] < largest
    assert abs(found.params[EFFECT]) < 3 * found.bse[EFFECT] < 0.6


def test_the_names_of_a_covariates_levels_change_nothing():
    data = null_trial(200, "opposite ways")
    formula = f"y ~ {TERMS} + site"

    renamed = fit(data.assign(site=data.site.replace({"a": "z"})), formula)

    assert renamed.params[EFFECT] == pytest.approx(fit(data, formula).params[EFFECT])


def test_an_arm_that_loses_nobody_is_not_weighted():
    data = null_trial(300, "controls only")
    data.loc[data.arm == 1, "y"] = np.random.default_rng(0).normal(size=600)

    found = fit(data)

    treated = found.params["C(visit)[4]"] + found.params[EFFECT]
    assert treated == pytest.approx(data.query("arm == 1 and visit == 4").y.mean())


@pytest.mark.parametrize("has_rare_site", [False, True])
def test_an_ambiguous_arm_still_gets_its_own_slopes(has_rare_site):
    data = null_trial(6000, "opposite ways")
    if has_rare_site:
        data.loc[data.id < 10, "site"] = "d"

    found = fit(data, f"y ~ {TERMS} + C(visit):site")

    assert abs(found.params[EFFECT]) < 3 * found.bse[EFFECT] < 0.15
    assert len(found.nuisance) == (3 if has_rare_site else 18)
