"""No file is written over, no two things share a place, and what was typed stays as it was."""

import csv
import shutil

import numpy as np
import pandas as pd
import pytest

import bayesmiss as bm
from bayesmiss.cli.commands import main
from bayesmiss.data.snapshot import snapshot
from bayesmiss.report.formats.spreadsheet import csv_text
from bayesmiss.simulation import store
from tests.samples import missing_covariate

DATA = missing_covariate(120)


def fitted(data=DATA, formula="y ~ u + w"):
    return bm.fit(formula, data, method="complete_case")


def rows_of(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file))


@pytest.mark.parametrize("write", ["report", "table", "save"])
@pytest.mark.parametrize("reach", ["symlink_to", "hardlink_to", "same", "moved", "edited"])
def test_the_data_file_is_never_replaced(tmp_path, write, reach):
    # Its header is not the formula's, so only having been read protects it.
    DATA.rename(columns=str.upper).to_csv(source := tmp_path / "data.csv", index=False)
    fit = fitted(bm.read(source).rename(columns=str.lower))
    before = source.read_bytes()
    target = tmp_path / "other.csv"
    if reach == "same":
        target = tmp_path / ".." / tmp_path.name / "data.csv"
    elif reach == "moved":
        source.rename(target)
    elif reach == "edited":
        target.write_bytes(before)
        target = target.replace(source)
    else:
        getattr(target, reach)(source)

    with pytest.raises(bm.DataError, match="data were read from"):
        getattr(fit, write)(target)
    assert target.read_bytes() == before


def test_data_that_pandas_read_are_known_by_their_header(tmp_path):
    DATA.to_csv(source := tmp_path / "data.csv")
    data = pd.read_csv(source)
    comparison = bm.compare("y ~ u", data, methods=["complete_case", "ipw"], jobs=1)

    for result in (fitted(data), comparison, bm.describe(data, "y ~ u")):
        for write in (result.report, result.table):
            with pytest.raises(bm.DataError, match="seems to hold the data"):
                write(source)
            write(tmp_path / "ours.csv")
    pd.testing.assert_frame_equal(pd.read_csv(source), data)


def test_a_deleted_data_file_frees_its_name(tmp_path):
    DATA.to_csv(source := tmp_path / "data.csv", index=False)
    fit = fitted(bm.read(source))
    source.unlink()

    for _ in range(2):
        assert "estimate" in rows_of(fit.report(source))[0]


def test_a_table_and_a_report_cannot_share_a_file(tmp_path, capsys):
    DATA.to_csv(source := tmp_path / "data.csv", index=False)
    both = ["--table", str(tmp_path / "r.md"), "--output", str(tmp_path / "r.md")]

    with pytest.raises(SystemExit):
        main(["fit", str(source), "y ~ u", "--method", "complete_case", *both])
    assert "both name" in capsys.readouterr().err


def test_reports_with_like_names_keep_their_own_figures(tmp_path):
    names = ["a_1.md", "a-1.md", "a 1.md", "a.1.md", "é.md", "e9.md"]
    fit = fitted()

    texts = [fit.report(tmp_path / name).read_text(encoding="utf-8") for name in names]

    links = {text.split("](")[1].split(")")[0] for text in texts}
    assert len(links) == len(names)
    assert all((tmp_path / link).is_file() for link in links)


def test_a_protected_report_keeps_its_figures(tmp_path):
    fitted().report(tmp_path / "r.md").chmod(0o444)
    figures = {path: path.read_bytes() for path in tmp_path.glob("r-figures/*")}

    with pytest.raises(bm.DataError, match="write-protected"):
        fitted(formula="w ~ u").report(tmp_path / "r.md")
    assert figures and figures == {path: path.read_bytes() for path in figures}


def study(folder, seed, generate=lambda n, rng: pd.DataFrame({"y": rng.normal(size=n)})):
    scenario = bm.Scenario(generate, "y ~ 1", [0])
    return bm.simulate(
        scenario, methods="complete_case", n=20, replicates=2, seed=seed, store=folder, jobs=1
    )


@pytest.mark.parametrize("seed", [1, 2])
def test_a_store_goes_to_the_study_that_begins_it_first(tmp_path, monkeypatch, seed):
    create = store._create_if_absent

    def overtaken(path, text):
        monkeypatch.undo()
        study(tmp_path, 1)
        create(path, text)

    monkeypatch.setattr(store, "_create_if_absent", overtaken)
    if seed == 1:
        study(tmp_path, seed)
    else:
        with pytest.raises(bm.SpecificationError, match="other seed"):
            study(tmp_path, seed)
    pd.testing.assert_frame_equal(study(tmp_path, 1).estimates, study(None, 1).estimates)


def test_a_store_that_is_being_begun_is_waited_for(tmp_path, monkeypatch):
    study(tmp_path, 1)
    about = (path := tmp_path / "study.json").read_bytes()
    path.write_bytes(b"")
    monkeypatch.setattr(store.time, "sleep", lambda _: path.write_bytes(about))

    assert store._read_about(tmp_path).methods


def test_a_running_study_adds_nothing_to_its_successors_store(tmp_path, monkeypatch):
    add = store.Store.add

    def replaced(self, batch):
        monkeypatch.undo()
        shutil.rmtree(tmp_path)
        study(tmp_path, 2)
        add(self, batch)

    monkeypatch.setattr(store.Store, "add", replaced)
    with pytest.raises(bm.WorkerError, match="another study"):
        study(tmp_path, 1)
    pd.testing.assert_frame_equal(study(tmp_path, 2).estimates, study(None, 2).estimates)


def test_an_imputed_file_guards_formulas_and_keeps_all_else(tmp_path, capsys):
    levels = ["+", "-", "++", "+/-", "-9. Refused", "-8 Unsure (DK)", "-ve", "-1.5", "@home", "="]
    formulas = ["=1+1", "+1+1", "-SUM(1,2)", "@SUM(1)", "-2+3+cmd|' /C x'!A0", "+B2"]
    data = DATA[:32].assign(patient=[f"{k:05}" for k in range(32)])
    data["=note"] = (levels + formulas) * 2
    data.to_csv(source := tmp_path / "in.csv", index=False)

    main(["impute", str(source), "y ~ u", "--imputations", "2", "--output", f"{tmp_path}/o.csv"])

    header, *rows = rows_of(tmp_path / "o.csv")
    assert header[-2:] == ["patient", "'=note"]
    assert [row[-2] for row in rows] == list(data.patient) * 3
    assert [row[-1] for row in rows] == (levels + [f"'{each}" for each in formulas]) * 6
    assert "Note: 37 cell(s)" in capsys.readouterr().err


@pytest.mark.parametrize("kind", [object, "category", "string"])
def test_text_stays_text_in_cells_and_headers(kind):
    table = pd.DataFrame({"=a": pd.Series(["@b", "c\r=1+1"], dtype=kind), "n": [-1, 2]})

    found = list(csv.reader(csv_text(table).splitlines(keepends=True)))

    assert found == [["'=a", "n"], ["'@b", "-1"], ["c\r=1+1", "2"]]


def test_a_later_edit_of_the_frame_changes_no_result(tmp_path):
    data = DATA.copy()
    comparison = bm.compare("y ~ u + w", data, methods=["calibrated_ipw"], jobs=1)
    loaded = bm.load(comparison.save(tmp_path / "c.bayesmiss"), data=data)
    imputations = bm.impute(data, imputations=2)
    fit = bm.fit("y ~ u + w", data, method="mi", imputations=2, jobs=1)
    curve = comparison.sensitivity("u", delta=[0, 1], where="z > 0").tidy()

    data.loc[:, ["y", "z"]] *= -10

    for each in (comparison, loaded):
        found = each.sensitivity("u", delta=[0, 1], where="z > 0").tidy()
        np.testing.assert_allclose(found.estimate, curve.estimate)
    np.testing.assert_array_equal(imputations.stacked().y[: len(data)], DATA.y)
    np.testing.assert_array_equal(fit.completed()[0].z, DATA.z)


def test_large_data_are_copied_once_until_they_change():
    data = pd.DataFrame({"x": np.arange(60_000.0), "g": pd.Categorical(["a", "b"] * 30_000)})
    first = snapshot(data)

    assert np.shares_memory(first.x.to_numpy(), snapshot(data).x.to_numpy())
    data["g"] = data.g.cat.reorder_categories(["b", "a"])
    assert list(snapshot(data).g.cat.categories) == ["b", "a"]
    second = snapshot(data)
    data.loc[5, "x"] = -1
    assert [first.x[5], second.x[5], snapshot(data).x[5]] == [5, 5, -1]
