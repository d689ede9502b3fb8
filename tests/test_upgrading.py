"""What a user meets on coming from an earlier release."""

import io
import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayesmiss as bm
from bayesmiss.cli import main
from bayesmiss.fitting.registry import REGISTERED
from comparisons.trials import FORMULA, VISITS, trial
from tests.samples import missing_covariate

FILES = Path(__file__).parent / "files"
OLD = FILES / "format-3" / "dropped.bayesmiss"
DATA = missing_covariate()
FOR_THIS_VERSION = f"is for bayesmiss {bm.__version__}, whose numbers may differ"


def report_of(result, folder):
    return " ".join(result.report(folder / "r.md").read_text().split())


def test_a_rerun_must_give_the_saved_interval(tmp_path):
    fit = bm.fit("y ~ u + w", DATA, method="complete_case")
    fit._record.estimate = replace(fit._record.estimate, df=3.0)
    path = fit.save(tmp_path / "r.bayesmiss")

    with pytest.raises(bm.DataError, match="intervals"):
        bm.load(path, data=DATA)


def test_another_versions_rows_are_not_lost_unasked(tmp_path):
    old = bm.load(OLD)
    path = tmp_path / "r.bayesmiss"

    with pytest.raises(bm.SpecificationError, match=r"rows=True.*rows=False"):
        old.save(path)

    assert not path.exists()
    assert bm.load(old.save(path, rows=True)).influence.equals(old.influence)
    bare = bm.load(old.save(path, rows=False))
    assert bm.load(bare.save(path)).influence is None


def test_a_report_says_which_version_made_its_numbers(tmp_path):
    old = report_of(bm.load(OLD), tmp_path)
    new = report_of(bm.fit("y ~ u + w", DATA, method="complete_case"), tmp_path)

    assert "made with bayesmiss 0.2" in old and FOR_THIS_VERSION in old
    assert f"Run with bayesmiss {bm.__version__}" in new and FOR_THIS_VERSION not in new


@pytest.mark.parametrize(("number", "release"), [(1, "0.1"), (2, "0.2")])
def test_so_does_that_of_a_stored_study(number, release, tmp_path):
    store = tmp_path / "store"
    asked = {"methods": ["complete_case"], "n": 100, "replicates": 2, "store": store, "jobs": 1}
    scenario = bm.plasmode("y ~ u + w", DATA, observed_logit="1", cov_type="model")
    bm.simulate(scenario, **asked)
    about = json.loads((store / "study.json").read_text())
    del about["bayesmiss"]
    (store / "study.json").write_text(json.dumps(about | {"format": number}))

    report = report_of(bm.simulate(scenario, **asked), tmp_path)

    assert f"made with bayesmiss {release}. " in report and FOR_THIS_VERSION in report


def test_load_says_what_a_folder_is(tmp_path):
    shutil.copytree(FILES / "store-2", tmp_path / "store")

    with pytest.raises(bm.DataError, match=r"study's store.*bm\.simulate"):
        bm.load(tmp_path / "store")
    with pytest.raises(bm.DataError, match="is a folder"):
        bm.load(tmp_path)


def test_the_command_line_fits_the_main_analysis(tmp_path, capsys):
    DATA.to_csv(tmp_path / "d.csv", index=False)

    main(["fit", str(tmp_path / "d.csv"), "y ~ u + w", "--format", "csv"])

    assert set(pd.read_csv(io.StringIO(capsys.readouterr().out)).method) == {"mi"}


def test_a_misspelt_option_of_a_registered_method_is_suggested(monkeypatch):
    monkeypatch.setitem(REGISTERED, "mine", None)
    bm.register("mine", lambda formula, data, shrink=0: None, assumption="mar")

    with pytest.raises(bm.SpecificationError, match="Did you mean 'shrink'"):
        bm.method("mine", shrnk=0.5)
    with pytest.raises(bm.SpecificationError, match="function of 'mine'"):
        bm.method("mine", qqq=0.5)


def test_a_trial_is_offered_no_method_of_another_design():
    data = trial(np.random.default_rng(0), 80)

    with pytest.raises(bm.SpecificationError, match="No method takes it with subject="):
        bm.fit(FORMULA, data, dispersion=2.0, **VISITS)


def test_a_trials_dropout_model_has_one_full_stop():
    fit = bm.fit(FORMULA, trial(np.random.default_rng(0), 80), method="ipw", **VISITS)

    assert any(note.endswith("common ones.") for note in fit.notes)
