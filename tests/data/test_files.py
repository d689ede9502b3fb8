"""Reading files."""

import csv
import io
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import bayesmiss as bm
from bayesmiss.cli.commands import main
from tests.samples import FILES

SHARED = Path(__file__).parents[3] / "shared" / "data"
WORDS = ["ja", "None", "größer, als", 'a "b"', "x;y", "two\nlines", "café"]


def random_table(rng):
    n, columns = rng.integers(12, 60), {}
    for k in range(rng.integers(3, 7)):
        kind = k if k < 2 else rng.integers(4)
        values = [
            rng.normal(0, 10.0 ** rng.integers(-2, 5), n).round(rng.choice([4, 5, 8])),
            rng.integers(-5, 60, n),
            rng.choice(WORDS, n),
            rng.normal(50, 9, n).round(1),
        ][kind]
        columns[f"{rng.choice(['v', 'body fat ', 'größe.'])}{k}"] = pd.Series(values).mask(
            (rng.random(n) < 0.2) & (k != 1)
        )
    return pd.DataFrame(columns)


def in_a_random_dialect(table, rng):
    sep, mark, missing = (
        rng.choice(list(",;\t|")),
        rng.choice(list(".,")),
        rng.choice(["", "NA", "N/A", ".", "NULL", "#N/A"]),
    )
    rows = [list(table)] + [
        [
            missing if pd.isna(v) else v if isinstance(v, str) else str(v).replace(".", mark)
            for v in row
        ]
        for row in table.astype(object).to_numpy()
    ]
    padding = [""] * (table.shape[1] - 1) * rng.integers(2)
    if rng.random() < 0.4:
        rows.insert(rng.integers(2, len(rows)), ["", *padding] if padding else [])
    if rng.random() < 0.4:
        rows = [["Study results, 2024", *padding], [], *rows]
    if rng.random() < 0.3:
        rows += [[], ["Source: our own survey", *padding]]
    text = io.StringIO()
    quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]).item()
    ending = rng.choice(["\n", "\r\n"]).item()
    csv.writer(text, delimiter=sep.item(), quoting=quoting, lineterminator=ending).writerows(rows)
    return text.getvalue().encode(
        rng.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
    )


def assert_same(found, expected):
    assert list(found) == list(expected)
    for name in expected:
        assert found[name].astype(object).where(found[name].notna(), None).tolist() == (
            expected[name].astype(object).where(expected[name].notna(), None).tolist()
        ), name


@pytest.fixture
def read(tmp_path):
    def written(content, name="d.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return bm.read(tmp_path / name, **options)

    return written


def notes(frame):
    return " ".join(frame.attrs["notes"])


def test_a_table_in_a_random_dialect_comes_back(read):
    for seed in range(300):
        rng = np.random.default_rng(seed)
        table = random_table(rng)
        content = in_a_random_dialect(table, rng)
        try:
            said = notes(found := read(content))
        except bm.DataError as error:
            found = None
            said = str(error)
        # In cp1252 "öß" is also one character of Big5. That guess must be told, and then overruled.
        if "taken to be big5" in said:
            found = read(content, encoding="cp1252")
        assert_same(found, table)


def saved(table, path):
    writers = {
        ".csv": lambda: table.to_csv(path, index=False),
        ".xlsx": lambda: table.to_excel(path, index=False),
        ".dta": lambda: pyreadstat.write_dta(table, str(path)),
        ".sav": lambda: pyreadstat.write_sav(table, str(path)),
        ".xpt": lambda: pyreadstat.write_xport(table, str(path)),
        ".rds": lambda: path.write_bytes((FILES / "table.rds").read_bytes()),
        ".parquet": lambda: table.to_parquet(path),
    }
    writers[path.suffix]()
    return path


SUFFIXES = pytest.mark.parametrize(
    "suffix", [".csv", ".xlsx", ".dta", ".sav", ".xpt", ".rds", ".parquet"]
)
TABLE = pd.DataFrame(
    {
        "y": [0, 1.125, np.nan, -2.5] * 6,
        "k": [0.0, 1, 2, 999] * 6,
        "g": pd.Series(["a", None, "b", "a"] * 6, dtype=object),
    }
)


@SUFFIXES
def test_each_format_with_its_zeros_missing_values_and_codes(suffix, tmp_path):
    path = saved(TABLE, tmp_path / f"größe 1{suffix}")

    with pytest.warns(bm.BayesmissWarning, match=r"'k' is 999 in 6 row"):
        assert_same(bm.read(path), TABLE)
    assert_same(bm.read(path, na_values=[999, "b"]), TABLE.replace({999: np.nan, "b": None}))
    assert_same(bm.read(path, na_values={"y": 0}), TABLE.assign(y=TABLE.y.replace(0, np.nan)))


@SUFFIXES
def test_a_damaged_file_gives_its_table_or_a_data_error(suffix, tmp_path, read):
    whole, rng = saved(TABLE, tmp_path / f"whole{suffix}").read_bytes(), np.random.default_rng(0)
    for _ in range(25):
        cut, noisy = whole[: rng.integers(len(whole))], bytearray(whole)
        noisy[(at := rng.integers(len(whole))) : at + 3] = rng.bytes(3)
        for content in (cut, bytes(noisy), rng.bytes(300)):
            try:
                found = read(content, f"damaged{suffix}")
            except bm.DataError:
                continue
            # A format with no checksum or count cannot show a changed value, or a cut between rows.
            if content is cut:
                assert_same(found[:-1], TABLE[: len(found) - 1])
                assert len(found) == len(TABLE) or suffix in (".csv", ".xpt")


def test_a_tibble_with_a_labelled_column():
    expected = {"i": [1, None, 3], "l": [True, None, False], "s": ["ü", None, "x"]}

    assert_same(
        bm.read(FILES / "tibble.rds"), pd.DataFrame(expected | {"h": ["male", "female", None]})
    )


def test_value_labels_and_declared_codes(tmp_path):
    table = pd.DataFrame({"sex": [2.0, 1, 2, 9], "age": [30.0, 40, 50, 97]})
    labels = {"sex": {1: "male", 2: "female", 9: "refused"}, "age": {97: "unknown"}}
    pyreadstat.write_sav(
        table,
        str(path := tmp_path / "d.sav"),
        variable_value_labels=labels,
        missing_ranges={"sex": [9]},
    )

    found = bm.read(path)

    assert_same(found, table.assign(sex=["female", "male", "female", None]))
    assert list(found.sex.cat.categories) == ["male", "female"] and "97.0 'unknown'" in notes(found)
    assert_same(bm.read(path, labels=False, na_values=97), table.replace([9, 97], np.nan))


@pytest.mark.parametrize(
    ("content", "expected", "said"),
    [
        ("a;b\n1,5;1.234\n2,25;12.000\n", {"a": [1.5, 2.25], "b": [1234, 12000]}, "in thousands"),
        ('a,b\n1.5,"1,234"\n2,"1,234,567.5"\n', {"a": [1.5, 2], "b": [1234, 1234567.5]}, ""),
        (
            "a;b\n1,234;1\n2,500;2\n",
            {"a": ["1,234", "2,500"], "b": [1, 2]},
            "Give the decimal mark",
        ),
        ("a,b\n1.234,1\n2.500,2\n", {"a": [1.234, 2.5], "b": [1, 2]}, ""),
        ("a,b\nkg,cm\n1,2\n3,4\n", {"a": [1, 3], "b": [2, 4]}, "as units"),
        (
            "G,G,H\na,b,c\n1,2,3\n3,4,5\n",
            {"a": [1, 3], "b": [2, 4], "c": [3, 5]},
            "above the column",
        ),
        ("id,a\nx,1\ny,3\nTotal,4\n", {"id": ["x", "y"], "a": [1, 3]}, "line 4 ('Total 4')"),
        ("sep=;\na;b\n1;2\na;b\n3;4\n", {"a": [1, 3], "b": [2, 4]}, "repeats of the header"),
        (
            '"a" "b"\n"1" 5 6\n"2" 7 8\n',
            {"column_1": [1, 2], "a": [5, 7], "b": [6, 8]},
            "row names",
        ),
        (",a,b\n0,1,2\n1,3,4\n", {"column_1": [0, 1], "a": [1, 3], "b": [2, 4]}, ""),
        ("id,2019,2020\n1,5,6\n2,7,8\n", {"id": [1, 2], "2019": [5, 7], "2020": [6, 8]}, ""),
        ("a,b\n12%,\u22121\n5%,\uff12\n", {"a": [12, 5], "b": [-1, 2]}, "sign % was dropped"),
        ("a,b\n1,2\n<5,4\n3,?\n", {"a": ["1", "<5", "3"], "b": [2, 4, None]}, "'<5' (data row 2)"),
        ("a,b\nTRUE,x\n,y\nfalse,x\n", {"a": [True, None, False], "b": ["x", "y", "x"]}, ""),
        ("g,a\nx,1\ny,2\nz,\n", {"g": ["x", "y", "z"], "a": [1, 2, None]}, ""),
        ("a,b\n-,-\n1,2\n3,4\n", {"a": [1, 3], "b": [2, 4]}, "as units"),
        ("a,b\n-,-\n1,-\n3,4\n", {"a": [None, 1, 3], "b": [None, None, 4]}, "as missing"),
        ("a,b\n(1.5),1\n2-,2\n3,3\n", {"a": ["(1.5)", "2-", "3"], "b": [1, 2, 3]}, "negative"),
        ("a,b\n1/2/2020,1\n3/4/2020,2\n", {"a": ["1/2/2020", "3/4/2020"], "b": [1, 2]}, "dates"),
        (
            "a,b\n007,1\n007,2\n,3\n7,4\n",
            {"a": ["007", "007", None, "7"], "b": [1, 2, 3, 4]},
            "007",
        ),
        ("a,b\n09,1\n10,2\n", {"a": ["09", "10"], "b": [1, 2]}, "leading zeros"),
        ("site,b\n09,1\n09,2\n", {"site": ["09", "09"], "b": [1, 2]}, "leading zeros"),
        ("month,b\n09,1\n09,2\n11,0\n", {"month": [9, 9, 11], "b": [1, 2, 0]}, "as numbers"),
    ],
)
def test_layouts_and_spellings(read, content, expected, said):
    found = read(content)

    assert_same(found, pd.DataFrame(expected))
    assert said in notes(found) if said else not notes(found)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1,2\n3,4\n5,6\n", "no column names"),
        ("a,b\n1,5,2\n2,5,3\n", "decimal commas"),
        ('a,b,c\n1,",3\n4,",6\n7,8,9\n', "takes in the rows after it"),
        ("<html><table></table></html>", "HTML"),
    ],
)
def test_what_cannot_be_settled_names_its_cause(read, content, message):
    with pytest.raises(bm.DataError, match=message):
        read(content)


def test_a_workbook_with_notes_a_title_and_an_offset_table(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "d.xlsx", engine="openpyxl") as book:
        pd.DataFrame({"About": ["Collected in 2024"]}).to_excel(
            book, sheet_name="notes", index=False
        )
        TABLE.to_excel(book, sheet_name="data", index=False, startrow=3, startcol=1)
        book.sheets["data"]["A1"] = "Results"

    assert_same(bm.read(path), TABLE)
    assert "'data' was read" in notes(bm.read(path))
    with pytest.raises(bm.SpecificationError, match="Did you mean 'data'"):
        bm.read(path, sheet="dta")


def test_the_command_takes_codes_and_finds_names_in_another_case(tmp_path, capsys):
    TABLE.rename(columns=str.upper).to_csv(path := tmp_path / "d.csv", sep=";", index=False)

    main(
        ["describe", str(path), "--na-values", "999", "--na-values", "Y=0,-2.5", "--format", "csv"]
    )
    assert pd.read_csv(io.StringIO(capsys.readouterr().out)).missing.tolist() == [18, 6, 6]
    main(["fit", str(path), "y ~ k", "--method", "complete_case", "--as-is", "k"])
    assert "The column 'K' was taken for 'k'" in capsys.readouterr().err


@pytest.mark.skipif(not SHARED.exists(), reason="the public files are not here")
def test_public_stata_and_sas_files():
    nhefs, ccs, alq = (
        bm.read(SHARED / name, labels=False)
        for name in ("shippable/nhefs.dta", "external/ccs.dta", "external/ALQ_C.XPT")
    )

    assert nhefs.shape == (1629, 67) and nhefs.alcoholhowmuch.isna().sum() == 417
    np.testing.assert_allclose(nhefs.sbp, bm.datasets.load("nhefs").sbp)
    assert len(ccs) == 2501 and ccs.textern.isna().sum() == 1073
    assert alq.shape == (4742, 9) and (alq == 0).sum().sum() == 2685
    assert "'ALQ130' is 99 in 3 row(s)" in notes(alq)


@pytest.fixture
def read_text(tmp_path):
    def read_text(text, **keywords):
        (tmp_path / "d.csv").write_text(text)
        return bm.read(tmp_path / "d.csv", **keywords)

    return read_text


ROWS = "".join(f"p{k},{k},{k % 3}\n" for k in range(1, 10))


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        (f"id,a,b\np0,<5,<0.1\n{ROWS}", 10),
        (f"id,a,b\n{ROWS}average,3,4\n", 10),
        (f"id,a,b\n{ROWS}average,5,1.0\n", 9),
    ],
)
def test_data_are_not_taken_for_units_or_means(read_text, text, rows):
    assert len(read_text(text)) == rows


def test_a_row_with_missing_values_is_not_taken_for_the_header(read_text):
    rows = "p1,k,m,NA\n" + "".join(f"p{k},k,f,{k}\n" for k in range(2, 9))
    assert list(read_text(f"id,,sex,x\n{rows}").columns) == ["id", "column_2", "sex", "x"]
    with pytest.raises(bm.DataError, match="no column names"):
        read_text(rows)


def test_a_list_of_codes_does_not_turn_thousands_into_decimals(read_text):
    frame = read_text('income,drugs,age\n"1,200","1,2",30\n950,2,41\n"12,500","2,3",52\n')
    assert frame.income[0] == "1,200" and "'income' was left as text" in str(frame.attrs["notes"])


def test_a_code_with_a_decimal_comma(read_text, tmp_path, capsys):
    frame = read_text("x;y\n1,5;1\n-9,90;2\n9;3\n2,5;4\n", na_values=["-9,9"])
    assert frame.x.isna().tolist() == [False, True, False, False]
    with pytest.raises(SystemExit):
        main(["describe", str(tmp_path / "d.csv"), "--na-values", "x=-9,9"])
    assert "one code or two" in capsys.readouterr().err


def test_a_workbooks_numbers_stay_numbers_under_a_decimal_comma(tmp_path):
    pd.DataFrame({"a": [1.5, 2.25, 1.234], "b": ["1,5", "2", "3"]}).to_excel(
        tmp_path / "t.xlsx", index=False
    )
    assert bm.read(tmp_path / "t.xlsx", decimal=",").to_numpy().tolist() == [
        [1.5, 1.5],
        [2.25, 2],
        [1.234, 3],
    ]


@pytest.mark.parametrize(
    ("encoding", "words"),
    [
        ("utf-32", ["Zürich", "男性"]),
        ("utf-16-be", ["Zürich", "Genève"]),
        ("cp932", ["男性です", "女性です", "わかりません"]),
        ("cp949", ["남자입니다", "여자입니다", "모르겠습니다"]),
    ],
)
def test_encodings_that_are_found(read, encoding, words):
    table = pd.DataFrame({"answer": words * 9, "k": range(9 * len(words))})

    assert_same(read(table.to_csv(index=False).encode(encoding)), table)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_the_only_accent_is_in_the_last_row_of_a_long_file(read, encoding):
    found = read(("town,k\n" + f"{'Bern' * 60},1\n" * 1500 + "Genève,2\n").encode(encoding))

    assert found.town.iloc[-1] == "Genève"
    assert bool(notes(found)) == (encoding == "cp1252")


def test_cyrillic_needs_its_encoding(read):
    content = "пол,длина\nмужской,1\nженский,2".encode("cp1251")  # noqa: RUF001

    assert "encoding=" in notes(read(content))
    assert list(read(content, encoding="cp1251")["пол"]) == ["мужской", "женский"]


def test_labelled_text_in_an_r_file():
    assert_same(bm.read(FILES / "labelled.rds"), pd.DataFrame({"arm": ["drug", None, "placebo"]}))


def test_r_text_in_another_encoding_is_never_left_as_bytes():
    with pytest.raises(bm.DataError, match="encoding="):
        bm.read(FILES / "unmarked.rds")
    assert list(bm.read(FILES / "unmarked.rds", encoding="cp1252").town) == ["Genève", "Bern"]


@pytest.mark.filterwarnings("error::DeprecationWarning")
def test_merged_cells_are_repeated_down(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "d.xlsx", engine="openpyxl") as book:
        pd.DataFrame({"g": [1, 1, 2], "y": [4, 5, 6]}).to_excel(book, index=False)
        book.sheets["Sheet1"].merge_cells("A2:A3")

    assert bm.read(path).g.tolist() == [1, 1, 2]


@pytest.mark.filterwarnings("error::DeprecationWarning")
def test_an_opendocument_workbook(tmp_path):
    cells = ['"string" office:string-value="y"', '"float" office:value="1.5"']
    rows = "".join(
        f"<table:table-row><table:table-cell office:value-type={cell}/></table:table-row>"
        for cell in cells
    )
    with zipfile.ZipFile(path := tmp_path / "d.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr("content.xml", f'<table:table table:name="s">{rows}</table:table>')

    assert bm.read(path).y.tolist() == [1.5]
