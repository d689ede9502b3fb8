"""Reading a plain CSV file: UTF-8, commas, decimal points and one header row.

Anything else is refused with its cause, because a guess could change a number.
"""

import csv
import io
import re
from pathlib import Path

import pandas as pd

from bayesmiss.errors import DataError

_MISSING = {"", "NA"}
# These could be a category's label, so they count as missing only among numbers.
_MISSING_NUMBER = {"na", "n/a", "#n/a", "nan", "null", "none", "."}
_TOTAL = re.compile(r"(grand )?(totals?|sum|average|mean)\b", re.IGNORECASE)
_RESAVE = "Save it as CSV in UTF-8, with commas between cells and the column names in line 1."


def read_plain_csv(path: Path) -> pd.DataFrame:
    """Read a table, indexed by line number. Blank cells and ``NA`` are missing."""
    lines = _lines(path)
    if len(lines) < 2:
        raise DataError(f"'{path}' has no rows of data under a header. {_RESAVE}")
    header = lines.pop(min(lines))
    if len(header) == 1 and (other := re.search(r"[;\t|]", header[0])):
        raise DataError(f"'{path}' separates its cells with {other[0]!r}. {_RESAVE}")
    if 2 * sum(map(bool, header)) < len(header):
        raise DataError(f"'{path}' starts with a title, not with column names. {_RESAVE}")
    for number, cells in lines.items():
        if len(cells) != len(header):
            raise DataError(
                f"Line {number} of '{path}' has {len(cells)} cell(s), but the first line has "
                f"{len(header)}. Remove titles and notes, and quote cells that hold commas."
            )
    columns = [
        _typed(pd.Series(cells, index=list(lines), name=name))
        for name, cells in zip(header, zip(*lines.values(), strict=True), strict=True)
    ]
    last = max(lines)
    for column, cell in zip(columns, lines[last], strict=True):
        if _TOTAL.match(cell) and (column == cell).sum() == 1:
            raise DataError(f"Line {last} of '{path}' is a summary ('{cell}'). Remove that line.")
    return pd.concat(columns, axis=1)


def _lines(path: Path) -> dict[int, list[str]]:
    """The cells of each line that has any, by line number."""
    try:
        text = path.read_bytes().decode("utf-8-sig")
    except OSError as error:
        raise DataError(f"'{path}' cannot be read: {error.strerror}. Check the path.") from None
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text:
        raise DataError(f"'{path}' is not UTF-8 text. {_RESAVE}")
    reader = csv.reader(io.StringIO(text, newline=""), skipinitialspace=True, strict=True)
    try:
        lines = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise DataError(
            f"Line {reader.line_num} of '{path}' is not CSV: {error}. {_RESAVE}"
        ) from None
    return {number: cells for number, cells in lines if any(cells)}


def _typed(cells: pd.Series) -> pd.Series:
    cells = cells.mask(cells.isin(_MISSING))
    lower = cells.str.lower()
    if lower.dropna().isin(["true", "false"]).all():
        return lower.map({"true": True, "false": False})
    numbers = pd.to_numeric(cells, errors="coerce")
    spelt_out = cells.isna() | lower.isin(_MISSING_NUMBER)
    return numbers if (numbers.notna() | spelt_out).all() else cells
