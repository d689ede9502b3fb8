from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayesmiss as bm
from bayesmiss.data.suspect_weights import suspect_weights

SURVEY = Path(__file__).parents[1] / "reference" / "replicates" / "survey.csv"


def remedies(data, weights, outcome="y", in_use=("x",)):
    return [each.remedy for each in suspect_weights(data, weights, [outcome], [outcome, *in_use])]


def crossed(**sizes):
    index = pd.MultiIndex.from_product(map(range, sizes.values()), names=list(sizes))
    return index.to_frame(index=False)


@pytest.mark.parametrize("stem", ["jk", "jkn", "paired", "brr", "fay", "sdr"])
def test_replicate_weights_of_each_type_are_found(stem):
    data = pd.read_csv(SURVEY).filter(regex=rf"^(y|x|w|{stem}\d+)$")
    # A survey adjusts each replicate for nonresponse, and the user may rescale the weight.
    noise = np.random.default_rng(0).uniform(0.97, 1.03, size=(len(data), data.shape[1] - 3))
    data.iloc[:, 3:] = (data.iloc[:, 3:] * noise).round().astype(data.dtypes.iloc[3:])
    data["w"] = data.w / data.w.mean()

    (remedy,) = remedies(data, "w")

    assert f"replicate_weights='{stem}'" in remedy


def test_the_full_sample_weight_is_named_if_the_call_has_none():
    (remedy,) = remedies(pd.read_csv(SURVEY), None)

    assert "weights='w', replicate_weights='jk'" in remedy


@pytest.mark.parametrize("weights", ["w", None])
def test_other_numbered_columns_are_not_replicates(weights):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": rng.normal(size=500), "w": rng.integers(50, 120, 500)})
    last_wave = rng.geometric(0.05, 500)
    for k in range(1, 13):
        data[f"item{k}"] = rng.integers(1, 6, 500)
        data[f"weight{k}"] = data.w + rng.normal(0, 3, 500)
        data[f"wave_wt{k}"] = data.w * (last_wave >= k) / np.mean(last_wave >= k)
    data["score"] = data.filter(like="item").mean(axis=1)

    assert not remedies(data, weights)


@pytest.mark.parametrize("weights", ["Freq", None])
@pytest.mark.parametrize("sizes", [{"x": 2, "y": 2}, {"x": 5, "area": 4, "y": 3}])
def test_the_counts_of_a_table_are_found(weights, sizes):
    table = crossed(**sizes)
    table["Freq"] = np.random.default_rng(0).poisson(4 if len(table) > 4 else 40, len(table))
    table = table[table.Freq > 1].reset_index()

    (remedy,) = remedies(table, weights)

    assert "frequency_weights='Freq'" in remedy


@pytest.mark.parametrize("n", [12, 30, 100, 2000])
def test_whole_sampling_weights_are_not_counts(n):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        answers = {name: rng.integers(2 + k, size=n) for k, name in enumerate("yxabcdef")}
        data = pd.DataFrame({**answers, "id": range(n), "w": rng.integers(100, 900, n)})

        assert not remedies(data, "w")


def test_areas_by_years_with_their_populations_are_not_a_table_of_counts():
    rng = np.random.default_rng(0)
    panel = crossed(area=30, x=8).assign(w=rng.integers(1000, 9000, 240))

    assert not remedies(panel.assign(y=rng.integers(2, size=240)), "w")
    assert not remedies(panel.assign(y=rng.normal(size=240)), "w")


def test_a_fit_stops_until_the_call_describes_the_design():
    survey = pd.read_csv(SURVEY)
    plain = {"method": "complete_case", "weights": "w"}

    with pytest.raises(bm.DataError, match="replicate_weights='jk'"):
        bm.fit("y ~ x", survey, **plain)
    assert bm.fit("y ~ x", survey, **plain, cluster="psu", design_strata="stratum").converged
    assert bm.fit("y ~ x", survey, **plain, as_is="w").converged


def test_a_fit_stops_on_counts_that_are_given_as_sampling_weights():
    table = crossed(x=3, y=2).assign(k=[50, 10, 35, 20, 22, 31])

    with pytest.raises(bm.DataError, match="frequency_weights='k'"):
        bm.fit("y ~ x", table, family="binomial", weights="k")
