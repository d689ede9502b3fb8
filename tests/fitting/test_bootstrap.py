"""The bootstrap, for standard errors and for agreement."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import bayesmiss as bm
from comparisons.agreement import study_one
from tests.samples import missing_covariate, says

DATA = missing_covariate(300)
BOOTSTRAP = {"method": "complete_case", "cov_type": "bootstrap"}


def test_the_error_of_a_mean_is_the_closed_form():
    seen = DATA.u.dropna()

    fit = bm.fit("u ~ 1", DATA, bootstrap=1000, **BOOTSTRAP)

    assert fit.bse.Intercept == pytest.approx(np.std(seen) / np.sqrt(len(seen)), rel=0.07)
    assert fit.diagnostics["bootstrap"] == {"resamples": 1000, "failures": 0}


@pytest.mark.slow
def test_the_seed_decides_and_the_number_of_workers_does_not():
    keywords = {"method": "mar_mle", "cov_type": "bootstrap", "bootstrap": 20}
    one, two, other = (
        bm.fit("y ~ u + w", DATA, jobs=jobs, seed=seed, **keywords).bse
        for jobs, seed in [(1, 0), (2, 0), (1, 1)]
    )

    pd.testing.assert_series_equal(one, two, check_exact=True)
    assert not np.allclose(one, other)


def with_rare_levels(count):
    """Each of ``count`` levels has one complete row, which a resample omits with chance 1/e."""
    data = DATA.assign(g="common")
    data.loc[DATA.dropna().index[:count], "g"] = [f"rare {k}" for k in range(count)]
    return data


def test_failures_are_counted():
    fit = bm.fit("y ~ u + g", with_rare_levels(1), **BOOTSTRAP)

    failures = fit.diagnostics["bootstrap"]["failures"]
    assert failures == pytest.approx(200 / np.e, abs=21)
    assert says(fit, f"{failures} of 200 bootstrap refits failed")


def test_too_many_failures_give_no_numbers():
    fit = bm.fit("y ~ u + g", with_rare_levels(4), **BOOTSTRAP)

    assert not fit.converged
    assert fit.bse.isna().all()


def test_agreement_by_bootstrap_tests_a_fit_that_has_no_influence_values():
    data = study_one(np.random.default_rng(0), 500)
    c = bm.compare("y ~ x + z", data, methods=["complete_case", "acc"], jobs=1)
    by_influence = c.agreement()
    record = c["acc"]._record
    record.estimate = replace(record.estimate, influence=None)
    assert set(c.agreement().verdict) == {"untested"}
    assert "untested" in c.summary()

    table = c.agreement(bootstrap=200)

    assert "untested" not in set(table.verdict)
    assert "untested" not in c.summary(bootstrap=200)
    np.testing.assert_allclose(table.std_error, by_influence.std_error, rtol=0.25)
    assert table.attrs["bootstrap_failures"] == {"complete_case": 0, "acc": 0}


@pytest.mark.slow
def test_agreement_by_bootstrap_warns_of_failures():
    c = bm.compare("y ~ u + g", with_rare_levels(1), methods=["complete_case", "mar_mle"], jobs=1)

    with pytest.warns(bm.BayesmissWarning, match="some failed and were left out"):
        assert "some failed" in " ".join(c.summary(bootstrap=40).split())


def test_a_number_of_resamples_is_never_ignored():
    with pytest.raises(bm.SpecificationError, match="cov_type='bootstrap'"):
        bm.fit("y ~ u", DATA, method="complete_case", bootstrap=100)
