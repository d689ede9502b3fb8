"""No value is lost or changed on the way in."""

import bz2
import gzip
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest

import bayesmiss as bm
from tests.samples import FILES, missing_covariate

TABLE = pd.DataFrame({"town": ["Köln", "Genève", "Köln"], "y": [1.5, 2.0, np.nan]})


def notes(frame):
    return " ".join(frame.attrs["notes"])


@pytest.mark.parametrize("name", ["awkward.rds", "workspace.RData"])
def test_rs_awkward_columns(name):
    frame = bm.read(FILES / name)

    assert frame["id"].to_numpy().T.tolist() == [[1, 2, 3, 4], [5, 6, 7, 8]]
    np.testing.assert_allclose(frame.scaled, [-1, np.nan, 0, 1])
    for column in ("text", "day", "with_na", "big"):
        assert frame[column].isna().tolist() == [False, True, False, False]
    assert frame.big.dropna().tolist() == [10, -1, 3_000_000_000]
    assert frame.day[3] == pd.Timestamp("1500-06-01")
    assert frame.moment[0] == pd.Timestamp("2020-01-01 23:30")
    assert list(frame.with_na.cat.categories) == ["b", "a"]
    assert "'surv' and 'nested'" in notes(frame) and "Several columns are named 'id'" in notes(
        frame
    )


def test_a_workspace_with_two_tables_names_them():
    with pytest.raises(bm.DataError, match="'d' and 'other'"):
        bm.read(FILES / "two-tables.RData")


def test_one_impossible_date_in_spss_costs_that_cell_alone(tmp_path):
    seconds = pd.DataFrame({"day": [13_797_216_000, 9e17], "y": [1.0, 2.0]})
    pyreadstat.write_sav(seconds, tmp_path / "d.sav", variable_format={"day": "DATE11"})

    frame = bm.read(tmp_path / "d.sav")

    assert frame.day[0] == pd.Timestamp("2020-01-01") and frame.day.isna().tolist() == [False, True]
    assert "cannot be dates" in notes(frame)


@pytest.mark.parametrize("suffix", [".csv", ".xlsx", ".dta"])
def test_dates_are_read_as_dates_and_fitted_as_levels(suffix, tmp_path):
    data = missing_covariate().assign(
        day=lambda d: pd.Timestamp(2020, 1, 1) + pd.to_timedelta(d.index % 3, "D")
    )
    path = tmp_path / f"d{suffix}"
    if suffix == ".dta":
        data.to_stata(path, convert_dates={"day": "td"}, write_index=False)
    else:
        (data.to_csv if suffix == ".csv" else data.to_excel)(path, index=False)

    frame = bm.read(path)

    assert (frame.day == data.day).all()
    fits = [
        bm.fit("y ~ u + day", each, method="complete_case")
        for each in (frame, data.assign(day=data.day.dt.strftime("%Y-%m-%d")))
    ]
    pd.testing.assert_series_equal(fits[0].params, fits[1].params)


def workbook(path, rows, change):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    change(book)
    book.save(path)
    return bm.read(path)


def test_a_cell_merged_down_belongs_to_each_row(tmp_path):
    rows = [
        ["Title"],
        ["arm", "y", "w"],
        ["a", 1, 7],
        [None, 2, None],
        ["b", 3, 8],
        [None, 4, None],
    ]

    def merge(book):
        for cells in ("A1:C1", "A3:A4", "A5:A6", "C3:C4"):
            book.active.merge_cells(cells)

    frame = workbook(tmp_path / "d.xlsx", rows, merge)

    assert list(frame.arm) == list("aabb")
    np.testing.assert_array_equal(frame.w, [7, 7, 8, np.nan])


def test_a_formula_that_was_never_calculated_is_named(tmp_path):
    frame = workbook(
        tmp_path / "d.xlsx", [["x", "y"], [1, 2], [2, "=A3*2"], [3, 6]], lambda _: None
    )

    assert "never calculated" in notes(frame) and "B3" in notes(frame)


def test_a_hidden_sheet_is_not_chosen(tmp_path):
    def add_hidden(book):
        sheet = book.create_sheet("old")
        for row in [["x", "y"], *([k, k] for k in range(20))]:
            sheet.append(row)
        sheet.sheet_state = "hidden"

    assert len(workbook(tmp_path / "d.xlsx", [["x", "y"], [1, 2], [3, 5]], add_hidden)) == 2
    assert len(bm.read(tmp_path / "d.xlsx", sheet="old")) == 20


@pytest.mark.parametrize("name", ["d.csv.gz", "d.csv.bz2", "d.zip", "d.dta.gz"])
def test_a_compressed_file_is_the_file(name, tmp_path):
    TABLE.to_stata(tmp_path / "d.dta", write_index=False, version=118)
    content = (
        (tmp_path / "d.dta").read_bytes() if "dta" in name else TABLE.to_csv(index=False).encode()
    )
    if name == "d.zip":
        with zipfile.ZipFile(tmp_path / name, "w") as archive:
            archive.writestr("study/d.csv", content)
            archive.writestr("__MACOSX/study/._d.csv", "")
    else:
        (tmp_path / name).write_bytes((bz2 if "bz2" in name else gzip).compress(content))

    pd.testing.assert_frame_equal(bm.read(tmp_path / name), TABLE)


def test_a_zip_of_several_files_names_them(tmp_path):
    with zipfile.ZipFile(tmp_path / "d.zip", "w") as archive:
        archive.writestr("a.csv", "x\n1\n")
        archive.writestr("b.csv", "x\n2\n")

    with pytest.raises(bm.DataError, match=r"'a\.csv' and 'b\.csv'"):
        bm.read(tmp_path / "d.zip")


def test_a_file_with_no_header_is_read_on_request(tmp_path):
    (tmp_path / "d.csv").write_text("1,2.5,a\n2,3.5,b\n3,,a\n")

    with pytest.raises(bm.DataError, match="header=0"):
        bm.read(tmp_path / "d.csv")
    assert bm.read(tmp_path / "d.csv", header=0).column_1.tolist() == [1, 2, 3]


@pytest.mark.parametrize("encoding", ["latin-1", "latin_1", "L1", "iso8859_15", "cp1252", "LATIN1"])
def test_pythons_names_for_an_encoding_serve_a_stata_file(encoding, tmp_path):
    TABLE.to_stata(tmp_path / "d.dta", version=114, write_index=False)

    assert list(bm.read(tmp_path / "d.dta", encoding=encoding).town) == list(TABLE.town)


def test_an_arrow_table_keeps_its_order_of_levels():
    data = missing_covariate().assign(g=pd.Categorical(np.tile(["a", "b"], 200), ["b", "a"]))

    fit = bm.fit("y ~ u + g", pa.Table.from_pandas(data), method="complete_case")

    assert "g[T.a]" in fit.params


def test_a_polars_column_that_pandas_cannot_hold_matters_only_if_used():
    data = missing_covariate()
    frame = pl.DataFrame(data.to_dict("list")).with_columns(far=pl.lit(10**8).cast(pl.Date))

    assert bm.fit("y ~ u", frame, method="complete_case").converged
    with pytest.raises(bm.DataError, match="'far' holds Date"):
        bm.fit("y ~ u + far", frame, method="complete_case")
