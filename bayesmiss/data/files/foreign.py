"""The files of statistical packages. Each library is imported when it is needed."""

import codecs
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesmiss.data.files.codes import Labels, MissingCodes
from bayesmiss.data.files.dates import dates_from
from bayesmiss.data.files.r_files import r_table
from bayesmiss.data.suspect_values import missing_labels
from bayesmiss.data.table import blank_cells
from bayesmiss.errors import DataError, listing, quoted

_READERS = {
    "Stata": "read_dta",
    "SPSS": "read_sav",
    "SPSS portable": "read_por",
    "SAS": "read_sas7bdat",
    # pandas' own reader turns this format's zeros into 5e-79.
    "SAS transport": "read_xport",
}
# Where iconv, which pyreadstat uses, does not know a name that Python's codecs give.
_ICONV = {"utf-8-sig": "utf-8", "mac-roman": "macintosh", "mac-cyrillic": "maccyrillic"}
# For each program, its formats of dates: the first day, and the seconds in a unit.
_DATE_FORMATS: dict[str, list[Any]] = {
    "SPSS": [(r"[AESJ]?DATE|YMDHMS", "1582-10-14", 1)],
    "Stata": [(r"%-?t?d", "1960-01-01", 86_400), (r"%-?t[cC]", "1960-01-01", 0.001)],
    "SAS": [
        (r"DATETIME|DATEAMPM|\w+8601DT", "1960-01-01", 1),
        (r"DATE|YYMMDD|MMDDYY|DDMMYY|\w+8601DA", "1960-01-01", 86_400),
    ],
}


def typed_table(
    file: Path, kind: str, encoding: str | None, codes: MissingCodes, labels: bool, notes: list[str]
) -> pd.DataFrame:
    """A file whose columns have types, with its declared codes missing and its labels applied."""
    by_column: Labels = {}
    titles: dict[str, str] = {}
    if kind == "Parquet":
        try:
            frame = pd.read_parquet(file, engine="pyarrow")
        except ImportError:
            raise DataError("Parquet needs pyarrow: pip install pyarrow") from None
    elif kind == "R":
        frame, by_column = r_table(file, encoding, notes)
    else:
        frame, by_column, titles = _by_readstat(file, kind, encoding, notes)
        if kind == "SAS transport" and file.stat().st_size % 80:
            raise DataError(
                "It ends in the middle of a record, so it was cut short. Copy it again."
            )
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = (frame.reset_index(named) if named else frame).reset_index(drop=True)
    columns = []
    converted = []
    zero_and_one = {}
    for name, column in frame.items():
        column = codes.applied(str(name), column.rename(str(name)))
        if column.dtype.kind == "O":
            column = column.mask(blank_cells(column)).infer_objects()
        own = by_column.get(name, {}) if labels else {}
        observed = np.sort(column.dropna().unique()) if own else ()
        if labelled := [value for value in observed if value in own]:
            names = [str(own[value]) for value in labelled]
            if len(labelled) == len(observed) == len(set(names)):
                column = column.map(own).astype(pd.CategoricalDtype(names))
                column = codes.applied(str(name), column)
                converted.append(name)
                if 0 in labelled and 1 in labelled and column.nunique() == 2:
                    zero_and_one[str(name)] = [str(own[0]), str(own[1])]
            else:
                pairs = listing((f"{value} '{own[value]}'" for value in labelled), most=5)
                notes.append(
                    f"Column '{name}' keeps its values, since only some have labels of their own: "
                    f"{pairs}. Name any that mean missing in na_values."
                )
        columns.append(column)
    if converted:
        notes.append(
            f"Value labels made categories of {quoted(converted)}. labels=False keeps the codes."
        )
    frame = pd.concat(columns, axis=1)
    frame.attrs = {
        "labels": titles,
        # As a category, a binary outcome would forget which of its levels was the 1.
        "labels_of_0_and_1": zero_and_one,
        "missing_labels": missing_labels(by_column),
    }
    return frame


def _by_readstat(
    file: Path, kind: str, encoding: str | None, notes: list[str]
) -> tuple[pd.DataFrame, Labels, dict[str, str]]:
    import pyreadstat

    reader = getattr(pyreadstat, _READERS[kind])
    options = {"encoding": _iconv_name(encoding)} if encoding else {}
    try:
        frame, about = reader(str(file), **options)
    except (OverflowError, ValueError):
        # One cell beyond Python's calendar stops its conversion of every date.
        frame, about = reader(str(file), disable_datetime_conversion=True, **options)
        formats = _DATE_FORMATS[kind.split()[0]]
        for name, written in about.original_variable_types.items():
            frame[name] = _as_dates(frame[name], formats, written or "", notes)
    titles = {
        name: text for name, text in about.column_names_to_labels.items() if text and text.strip()
    }
    return frame, about.variable_value_labels, titles


def _as_dates(column: pd.Series, formats: list[Any], written: str, notes: list[str]) -> pd.Series:
    for pattern, origin, unit in formats:
        if re.match(pattern, written):
            dates = dates_from(unit * column.to_numpy(dtype=float), origin)
            dates = dates.where(dates.dt.year.between(1, 9999))
            if lost := column[dates.isna() & column.notna()].tolist():
                notes.append(
                    f"In '{column.name}', {len(lost)} value(s) such as {lost[0]:g} cannot be "
                    "dates, and were taken as missing."
                )
            return dates
    return column


def _iconv_name(encoding: str) -> str:
    try:
        name = codecs.lookup(encoding).name
    except LookupError:
        return encoding
    return _ICONV.get(name, name if name == "shift_jis" else name.replace("_", "-"))
