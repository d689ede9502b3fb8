"""A saved result holds nothing about single rows, unless asked to."""

import io
import json
import zipfile

import numpy as np
import pandas as pd
import pytest

import bayesmiss as bm
from tests.fitting.test_every_method import EVERY, baseline
from tests.samples import missing_covariate
from tests.storage.test_saving import rewritten

METHODS = {"methods": ["complete_case", "mi", "ipw"], "imputations": 3, "jobs": 1}
VISITS = {"subject": "patient", "visit": "week"}


def patients():
    data = missing_covariate().assign(
        ward=lambda d: [f"ward-{k % 25}" for k in d.index], doctor=lambda d: d.index // 4
    )
    return data.set_axis([f"chart-{k}" for k in data.index])


def members(path):
    with zipfile.ZipFile(path) as file:
        return {name: file.read(name) for name in file.namelist()}


def longest_axis(path):
    """Of any array but a search's envelope, which goes by the size of the departure."""
    files = members(path)
    searches = json.loads(files["result.json"])["content"].get("searches", {})
    envelopes = json.dumps([each["envelope"] for each in searches.values()])
    names = [name for name in files if name.endswith(".npy") and name not in envelopes]
    return max(max(np.load(io.BytesIO(files[name])).shape, default=0) for name in names)


def test_no_label_level_or_value_of_a_row_is_in_the_file(tmp_path):
    data = patients()
    methods = METHODS | {"methods": ["complete_case", "mi"]}
    c = bm.compare("y ~ u + w", data, auxiliary="ward", cluster="doctor", **methods)

    for result in (c, c["mi"], bm.describe(data), bm.describe(data, "y ~ u", auxiliary="ward")):
        path = result.save(tmp_path / "r.bayesmiss")

        everything = b"".join(members(path).values())
        assert b"chart-" not in everything and b"ward-" not in everything
        for value in data[["y", "u", "w"]].stack().dropna().tolist():
            assert np.float64(value).tobytes() not in everything
            assert repr(value).encode()[:12] not in everything
        assert longest_axis(path) < 30
        assert bm.load(path).summary() == result.summary()


def test_the_only_incomplete_row_is_not_summarised(tmp_path):
    data = missing_covariate().dropna().reset_index(drop=True)
    data.loc[0, "u"] = np.nan

    path = bm.fit("y ~ u + w", data, method="mi", imputations=3).save(tmp_path / "r.bayesmiss")

    everything = b"".join(members(path).values())
    assert not any(np.float64(data[name][0]).tobytes() in everything for name in "yw")
    assert "mean of imputed u" not in bm.load(path).diagnostics["trace"]["series"]


@EVERY
def test_no_method_saves_an_array_by_row(method, tmp_path):
    fit = baseline(method)

    path = fit.save(tmp_path / "r.bayesmiss")

    arrays = (np.load(io.BytesIO(v)) for k, v in members(path).items() if k.endswith(".npy"))
    by_row = {fit.nobs, fit.n_missing, fit.nobs - fit.n_missing}
    assert all(by_row.isdisjoint(array.shape) for array in arrays)
    assert bm.load(path).influence is None
    assert bm.load(path).summary(full=True) == fit.summary(full=True)


def test_agreement_needs_no_rows(tmp_path):
    c = bm.compare("y ~ u + w", patients(), cluster="doctor", **METHODS)

    loaded = bm.load(c.save(tmp_path / "r.bayesmiss"))

    pd.testing.assert_frame_equal(loaded.agreement(), c.agreement(), rtol=1e-6, atol=1e-4)
    summed = [each.contrast("u + w").agreement() for each in (loaded, c)]
    pd.testing.assert_frame_equal(*summed, rtol=1e-6, atol=1e-4)


def test_a_trial_keeps_its_verdict_without_its_subjects(tmp_path):
    data = bm.datasets.load("trial").assign(patient=lambda d: "case-" + d.patient.astype(str))
    c = bm.compare("change ~ C(week) * arm", data, jobs=1, **VISITS)

    path = c.save(tmp_path / "r.bayesmiss")

    assert b"case-" not in b"".join(members(path).values())
    assert longest_axis(path) < 30
    assert str(bm.load(path)) == str(c) == str(bm.load(path, data=data))


def test_the_data_rebuild_the_rows(tmp_path):
    c = bm.compare("y ~ u + w", patients(), **METHODS)

    rebuilt = bm.load(c.save(tmp_path / "r.bayesmiss"), data=patients())

    pd.testing.assert_frame_equal(rebuilt["ipw"].influence, c["ipw"].influence)
    pd.testing.assert_frame_equal(rebuilt["mi"].completed()[1], c["mi"].completed()[1])


def test_a_rebuild_that_gives_other_estimates_asks_for_a_refit(tmp_path):
    path = bm.fit("y ~ u + w", patients(), method="mi", imputations=3).save(tmp_path / "r")
    rewritten(path, lambda tree: tree["content"]["setting"]["keywords"].update(seed=1))

    with pytest.raises(bm.DataError, match="Fit it again"):
        bm.load(path, data=patients())
    with pytest.raises(bm.DataError, match="rows=True"):
        bm.load(path).save(tmp_path / "again", rows=True)


def test_a_mask_of_rows_is_in_no_report_or_file(tmp_path):
    data = missing_covariate()
    masks = [(data.w > 0).to_numpy(), (data.w <= 0).tolist()]

    for where in (masks[0], masks):
        curve = bm.sensitivity("y ~ u + w", data, term="u", where=where, delta=[0, 1])

        assert "True, " not in curve.report(tmp_path / "r.md").read_text()
        assert members(curve.save(tmp_path / "r"))["result.json"].count(b"true") < 50
