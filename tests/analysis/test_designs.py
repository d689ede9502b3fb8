"""A trial's share of the checks, and the names that a result shows."""

import warnings
from functools import cached_property

import bayesmiss as bm
from tests.samples import missing_covariate

TRIAL = bm.datasets.load("trial")


def fit(data):
    with warnings.catch_warnings(action="ignore"):
        return bm.fit("change ~ C(week)*(arm + baseline)", data, subject="patient", visit="week")


def test_a_trial_is_weak_only_if_few_subjects_reach_the_last_visit():
    last = TRIAL[TRIAL.week == TRIAL.week.max()].dropna(subset="change")
    lost = last.index.difference(last.groupby("arm").head(5).index)

    assert not fit(TRIAL).warnings
    assert fit(TRIAL.drop(lost)).weakly_identified


def test_a_curve_of_a_trials_marginal_means_is_that_of_its_coefficients():
    formula = "change ~ C(week)*(arm + baseline)"
    c = bm.compare(formula, TRIAL, subject="patient", visit="week", methods=["mmrm"])

    curve = c.marginal("arm", by="week").sensitivity()

    assert curve.term == "difference[arm=treated, week=8]"
    assert curve.tidy().equals(c.sensitivity().tidy())
    assert "delta_2" in curve.tidy()
    assert "delta_2" in c.sensitivity("C(week)[T.8]:arm[T.treated]").tidy()
    assert "delta_2" not in c.sensitivity("C(week)[T.8]").tidy()
    assert "moves both groups alike" in " ".join(c.sensitivity(delta=1).summary().split())


def test_results_show_only_documented_names():
    data = missing_covariate(150)
    c = bm.compare("y ~ u + w", data, methods=["complete_case", "calibrated_ipw"])
    study = bm.simulate("instrument-B3", methods=["complete_case"], n=200, replicates=2, jobs=1)
    imputations = bm.impute(data, imputations=2)

    for result in [fit(TRIAL), c, c.sensitivity(), bm.describe(data), imputations, study]:
        kind = type(result)
        for name in (name for name in dir(result) if not name.startswith("_")):
            member = getattr(kind, name, None)
            is_code = callable(member) or isinstance(member, property | cached_property)
            assert (is_code and member.__doc__) or name in kind.__doc__, (kind, name)
