"""``bm.read``: which reader a file gets, and what all of them share."""

from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from bayesmiss.data.atomic import protect
from bayesmiss.data.files import foreign
from bayesmiss.data.files.cells import typed_columns
from bayesmiss.data.files.codes import MissingCodes
from bayesmiss.data.files.dates import with_dates
from bayesmiss.data.files.delimited import delimited_rows
from bayesmiss.data.files.layout import find_table
from bayesmiss.data.files.packed import unpacked
from bayesmiss.data.files.workbooks import sheet_rows, uncalculated_counts
from bayesmiss.data.limits import require_few_bytes, require_few_rows
from bayesmiss.data.suspect_numbers import numeric_codes
from bayesmiss.errors import (
    BayesmissError,
    DataError,
    SpecificationError,
    issue_warnings,
    quoted,
    suggestion,
)

_BY_SUFFIX = {
    **dict.fromkeys([".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"], "Excel"),
    **{".dta": "Stata", ".sav": "SPSS", ".zsav": "SPSS", ".por": "SPSS portable"},
    **{".xpt": "SAS transport", ".sas7bdat": "SAS", ".parquet": "Parquet"},
    **dict.fromkeys([".rds", ".rdata", ".rda"], "R"),
}
_BY_START = {
    **dict.fromkeys([b"PK\3\4", b"\xd0\xcf\x11\xe0"], "Excel"),
    **dict.fromkeys([b"$FL2@", b"$FL3@"], "SPSS"),
    **dict.fromkeys([b"RDX2\n", b"RDX3\n", b"X\n\0\0\0"], "R"),
    **{b"<stata_dta>": "Stata", b"HEADER RECORD**": "SAS transport", b"PAR1\x15": "Parquet"},
}

_TAKES = {
    "text": ("encoding", "sep", "decimal", "header"),
    "Excel": ("sheet", "decimal", "header"),
    "Parquet": (),
    "SPSS portable": (),
}


def read(
    path: str | PathLike[str],
    *,
    na_values: Any = None,
    sheet: str | None = None,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    labels: bool = True,
) -> pd.DataFrame:
    """Read a table from a CSV, TSV, Excel, Stata, SPSS, SAS, R or Parquet file.

    Parameters
    ----------
    path
        The file. It may be compressed, as ``.gz`` or ``.zip``.
    na_values
        More codes for missing: a list for every column, or a dict by column.
    sheet
        A workbook's sheet; by default the one with the largest table.
    encoding, sep, decimal
        A text file's encoding, separator and decimal mark; by default they are found from it.
    header
        The line or row with the column names, counted from 1; or 0 if there is none.
    labels
        Whether a column in which every value has a label becomes a category of those labels.

    Returns
    -------
    DataFrame
        Each guess and each doubt is issued as a ``BayesmissWarning``, and is listed in
        ``attrs["notes"]``. Any variable labels are in ``attrs["labels"]``, where results find them.

    Examples
    --------
    >>> import bayesmiss as bm
    >>> from pathlib import Path
    >>> _ = Path("visits.csv").write_text("id,score\\n1,2.5\\n2,-999\\n3,4.0\\n")
    >>> bm.read("visits.csv", na_values=[-999])["score"].tolist()
    [2.5, nan, 4.0]
    """
    if not isinstance(path, str | PathLike):
        raise SpecificationError(f"read() takes the path of a file, not {type(path).__name__}.")
    if decimal not in (None, ".", ","):
        raise SpecificationError(f"decimal= is '.' or ',', not {decimal!r}.")
    file = Path(path).expanduser()
    codes = MissingCodes(na_values)
    _require_content(file)
    protect(file)
    given = {"sheet": sheet, "encoding": encoding, "sep": sep, "decimal": decimal, "header": header}
    notes: list[str] = []
    kind = "compressed"
    try:
        with unpacked(file) as plain:
            kind = _kind(plain)
            for keyword, value in given.items():
                if value is not None and keyword not in _TAKES.get(kind, ("encoding",)):
                    raise SpecificationError(
                        f"{keyword}= does not apply to '{file}', a {kind} file. Leave it out."
                    )
            if kind == "text":
                rows, sep = delimited_rows(plain, encoding, sep, notes)
            elif kind == "Excel":
                rows = sheet_rows(plain, sheet, decimal, notes)
            else:
                frame = foreign.typed_table(plain, kind, encoding, codes, labels, notes)
        if kind in ("text", "Excel"):
            names, cells = find_table(rows, header, sep, notes)
            frame = typed_columns(names, cells, codes, decimal, sep, notes)
            if kind == "Excel":
                frame.attrs["uncalculated"] = uncalculated_counts(frame.columns, cells)
    except DataError as error:
        # A wrong guess at the encoding or the separator may be the cause.
        raise DataError(" ".join([f"'{file}' cannot be read. {error}", *notes])) from None
    except (BayesmissError, KeyboardInterrupt, SystemExit):
        raise
    # The readers fail on a damaged file in many ways, and a panic in Rust is no Exception.
    except BaseException as error:
        if kind == "text":
            raise
        raise DataError(
            f"'{file}' cannot be read as a {kind} file "
            f"({str(error).strip()[:200] or type(error).__name__}). It may be damaged, cut short "
            "or locked by a password. Save it again, or as CSV."
        ) from None
    require_few_rows(len(frame), f"'{file}' has")
    if frame.empty:
        raise DataError(f"'{file}' has no rows of data. Check how it was saved.")
    for name in codes.columns:
        if name not in frame.columns:
            raise SpecificationError(
                f"na_values names '{name}', which is not a column. "
                f"{suggestion(name, frame.columns)}"
            )
    # What only the file could tell, which later checks and reports read.
    attrs = {key: value for key, value in frame.attrs.items() if value}
    frame.attrs = {}  # pandas would copy them into every column
    frame = pd.concat([with_dates(column, notes) for _, column in frame.items()], axis=1)
    if twins := list(frame.columns[frame.columns.duplicated()].unique()):
        notes.append(f"Several columns are named {quoted(twins)}. Rename them before using one.")
    for name, column in frame.items():
        if column.dtype.kind in "iuf":
            notes += map(str, numeric_codes(str(name), column))
    frame.attrs = {"notes": notes, **attrs}
    issue_warnings(notes, stacklevel=2)
    return frame


def _require_content(file: Path) -> None:
    try:
        require_few_bytes(file.stat().st_size, f"'{file}' is")
        if file.is_fifo():
            return
        with file.open("rb") as stream:
            is_empty = not stream.read(1)
    except OSError as error:
        raise DataError(f"'{file}' cannot be read: {error.strerror}. Check the path.") from None
    if is_empty:
        raise DataError(f"'{file}' is empty, so it has no rows. Check how it was saved.")


def _kind(file: Path) -> str:
    """By the first bytes where they tell, since files are often misnamed."""
    if file.is_fifo():
        return "text"
    with file.open("rb") as stream:
        start = stream.read(512)
    kind = _BY_SUFFIX.get(file.suffix.lower(), "text")
    # Programs often write tab-separated text under the name of a workbook.
    kind = "text" if kind == "Excel" else kind
    return next((found for mark, found in _BY_START.items() if start.startswith(mark)), kind)
