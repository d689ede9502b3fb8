import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import bayesmiss as bm


@pytest.fixture
def cells():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=150), "z": rng.integers(2, size=150)})
    data["y"] = data.x + data.z + rng.normal(size=150)
    data["x"] = data.x.mask(rng.random(150) < 0.25)
    return data.assign(k=rng.poisson(2, 150), area=rng.integers(40, size=150))


def repeated(data):
    return data.loc[data.index.repeat(data.k)].reset_index(drop=True)


def test_complete_cases_equal_statsmodels_with_frequency_weights():
    table = pd.MultiIndex.from_product([range(3), range(2)], names=["dose", "ill"])
    table = table.to_frame(index=False).assign(k=[50, 10, 35, 20, 22, 31])

    fit = bm.fit("ill ~ dose", table, family="binomial", frequency_weights="k")

    wanted = smf.glm("ill ~ dose", table, family=sm.families.Binomial(), freq_weights=table.k).fit()
    assert fit.params.to_numpy() == pytest.approx(wanted.params.to_numpy(), rel=1e-5)
    assert fit.bse.to_numpy() == pytest.approx(wanted.bse.to_numpy(), rel=1e-5)
    assert fit.nobs == 168


@pytest.mark.parametrize(
    "keywords",
    [
        {"imputations": 10},
        {"methods": ["complete_case", "ipw"], "cluster": "area", "subpopulation": "area > 3"},
        {"methods": ["complete_case", "acc"], "cov_type": "bootstrap", "bootstrap": 20},
    ],
)
def test_every_fit_is_that_of_the_repeated_rows(cells, keywords):
    keywords = {"methods": ["complete_case", "mi", "calibrated_ipw", "xz2"], **keywords}

    found = bm.compare("y ~ x + z", cells, frequency_weights="k", **keywords)

    wanted = bm.compare("y ~ x + z", repeated(cells), **keywords)
    pd.testing.assert_frame_equal(found.tidy(), wanted.tidy())
    pd.testing.assert_frame_equal(found.agreement(), wanted.agreement())


def test_a_curve_is_that_of_the_repeated_rows(cells):
    asked = {"term": "x", "delta": [-0.5, 0, 0.5], "where": "z == 1"}

    found = bm.sensitivity("y ~ x + z", cells, frequency_weights="k", **asked)

    wanted = bm.sensitivity("y ~ x + z", repeated(cells), **asked)
    pd.testing.assert_frame_equal(found.tidy(), wanted.tidy())


def test_counts_that_add_up_to_the_number_of_rows_are_still_repeated(cells):
    cells["k"] = np.tile([2, 0], 75)

    fit = bm.fit("y ~ x", cells, method="complete_case", frequency_weights="k")

    wanted = smf.ols("y ~ x", repeated(cells)).fit()
    assert fit.params.to_numpy() == pytest.approx(wanted.params.to_numpy())


def test_a_saved_fit_gives_back_completed_rows_that_count_once(cells, tmp_path):
    fit = bm.fit("y ~ x + z", cells, imputations=5, frequency_weights="k")
    path = fit.save(tmp_path / "fit.bm")

    loaded = bm.load(path)
    assert "Frequency weights: k." in loaded._record.setting.facts
    assert "frequency weight" in loaded.report(tmp_path / "report.md").read_text()
    completed = bm.load(path, data=cells).completed()[0]
    assert completed.k.sum() == len(completed) == cells.k.sum()


@pytest.mark.parametrize("bad", [0.5, -1, np.nan, np.inf, 1e12])
def test_counts_are_whole_numbers_within_the_limit(cells, bad):
    cells["k"] = cells.k.astype(float).mask(cells.index == 0, bad)

    with pytest.raises(bm.DataError, match="'k'"):
        bm.fit("y ~ x", cells, frequency_weights="k")


@pytest.mark.parametrize(
    "keywords", [{"weights": "area"}, {"design_strata": "z"}, {"subject": "area", "visit": "z"}]
)
def test_frequency_weights_are_not_for_a_survey_or_a_trial(cells, keywords):
    with pytest.raises(bm.SpecificationError, match="frequency_weights="):
        bm.fit("y ~ x", cells, frequency_weights="k", **keywords)
