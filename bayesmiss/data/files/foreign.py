"""Workbooks, and the files of statistical packages. Each library is imported when it is needed."""

import re
import warnings
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesmiss.data.files.codes import MissingCodes
from bayesmiss.data.files.layout import Row
from bayesmiss.data.limits import require_few_bytes
from bayesmiss.data.table import blank_cells
from bayesmiss.errors import DataError, SpecificationError, listing, quoted, suggestion

_READERS = {
    "Stata": "read_dta",
    "SPSS": "read_sav",
    "SPSS portable": "read_por",
    "SAS": "read_sas7bdat",
    # pandas' own reader turns this format's zeros into 5e-79.
    "SAS transport": "read_xport",
}
Labels = dict[str, Mapping[Any, str]]


def sheet_rows(file: Path, sheet: str | None, decimal: str | None, notes: list[str]) -> list[Row]:
    """A sheet's cells as text, so that the rules for a text file serve it too."""
    from python_calamine import CalamineWorkbook

    if zipfile.is_zipfile(file):
        with zipfile.ZipFile(file) as archive:
            require_few_bytes(
                sum(entry.file_size for entry in archive.infolist()), "Unpacked, it is"
            )
    with file.open("rb") as stream:
        book = CalamineWorkbook.from_filelike(stream)
        names = list(book.sheet_names)
        if sheet is not None and sheet not in names:
            raise SpecificationError(f"'{file}' has no sheet {sheet!r}. {suggestion(sheet, names)}")
        sheets = {name: book.get_sheet_by_name(name) for name in ([sheet] if sheet else names)}
        chosen = max(sheets, key=lambda name: sheets[name].height * sheets[name].width)
        cells = sheets[chosen].to_python(skip_empty_area=False)
    if others := [name for name in sheets if name != chosen and sheets[name].height]:
        notes.append(
            f"The sheet '{chosen}' was read, as the largest. For {quoted(others)}, give sheet=."
        )
    rows = [
        Row(k + 1, [_text(cell, decimal or ".") for cell in row]) for k, row in enumerate(cells)
    ]
    return [row for row in rows if row.filled]


def _text(cell: Any, mark: str) -> str:
    if not isinstance(cell, float):
        return str(cell)
    text = repr(cell).removesuffix(".0")
    # A fourth decimal keeps a true 1.234 from being taken for thousands.
    return text.replace(".", mark) + ("0" if re.fullmatch(r"-?\d+\.\d{3}", text) else "")


def typed_table(
    file: Path, kind: str, encoding: str | None, codes: MissingCodes, labels: bool, notes: list[str]
) -> pd.DataFrame:
    """A file whose columns have types, with its declared codes missing and its labels applied."""
    by_column: Labels = {}
    if kind == "Parquet":
        try:
            frame = pd.read_parquet(file, engine="pyarrow")
        except ImportError:
            raise DataError("Parquet needs pyarrow: pip install pyarrow") from None
    elif kind == "R":
        frame, by_column = _r_table(file, encoding)
    else:
        import pyreadstat

        options = {"encoding": encoding} if encoding else {}
        frame, about = getattr(pyreadstat, _READERS[kind])(str(file), **options)
        by_column = about.variable_value_labels
        if kind == "SAS transport" and file.stat().st_size % 80:
            raise DataError(
                "It ends in the middle of a record, so it was cut short. Copy it again."
            )
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = (frame.reset_index(named) if named else frame).reset_index(drop=True)
    columns, converted = [], []
    for name, column in frame.items():
        column = codes.applied(str(name), column.rename(str(name)))
        if column.dtype.kind == "O":
            column = column.mask(blank_cells(column)).infer_objects()
        own = by_column.get(name, {}) if labels else {}
        seen = np.sort(column.dropna().unique()) if own else ()
        if labelled := [value for value in seen if value in own]:
            names = [str(own[value]) for value in labelled]
            if len(labelled) == len(seen) == len(set(names)):
                column = codes.applied(
                    str(name), column.map(own).astype(pd.CategoricalDtype(names))
                )
                converted.append(name)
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
    return pd.concat(columns, axis=1)


def _r_table(file: Path, encoding: str | None) -> tuple[pd.DataFrame, Labels]:
    import rdata

    def labelled(values: Any, attributes: Mapping[str, Any]) -> Any:
        """A column that R's haven package brought from another program."""
        column = pd.Series(np.ma.asarray(values).tolist())
        low, high = attributes.get("na_range", (np.inf, -np.inf))
        coded = column.isin(np.ravel(attributes.get("na_values", [])))
        column = column.mask(coded | (column.between(low, high) if low <= high else False))
        pairs = attributes.get("labels")
        names = (
            {}
            if pairs is None
            else dict(zip(pairs.values.tolist(), pairs[pairs.dims[0]].values, strict=True))
        )
        found.append((array := column.to_numpy(), names))
        return array

    def table(columns: Mapping[str, Any], attributes: Mapping[str, Any]) -> Any:
        by_column.update(
            {str(n): names for n, v in columns.items() for array, names in found if v is array}
        )
        return rdata.conversion.dataframe_constructor(columns, attributes)

    found: list[tuple[Any, Any]] = []
    by_column: Labels = {}
    classes = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "haven_labelled": labelled,
        "data.frame": table,
    }
    with warnings.catch_warnings():
        # It warns of every class, such as a tibble's, that it treats as the plain kind beneath.
        warnings.simplefilter("ignore")
        frame = rdata.read_rds(file, constructor_dict=classes, default_encoding=encoding)
    if not isinstance(frame, pd.DataFrame):
        raise DataError(
            "It holds an R object that is not a data frame. Save as.data.frame() of it."
        )
    return frame, by_column
