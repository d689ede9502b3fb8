"""A trial's share of the checks, and the names that a result shows."""

import warnings

import bayesmiss as bm

TRIAL = bm.datasets.load("trial")


def fit(data):
    with warnings.catch_warnings(action="ignore"):
        return bm.fit("change ~ C(week)*(arm + baseline)", data, subject="patient", visit="week")


def test_a_trial_is_weak_only_if_few_subjects_reach_the_last_visit():
    last = TRIAL[TRIAL.week == TRIAL.week.max()].dropna(subset="change")
    lost = last.index.difference(last.groupby("arm").head(5).index)

    assert not fit(TRIAL).warnings
    assert fit(TRIAL.drop(lost)).weakly_identified


def test_a_fit_shows_only_documented_names():
    for name in dir(fit(TRIAL)):
        member = getattr(bm.Fit, name, None)
        is_explained = (callable(member) or hasattr(member, "fget")) and member.__doc__
        assert name[0] == "_" or is_explained or name in bm.Fit.__doc__ or name == "model"
