"""A result's report or table, in the format that the path's suffix asks for."""

import inspect
import os
import re
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import pandas as pd

from bayesmiss.data.atomic import replacing
from bayesmiss.errors import DataError, SpecificationError, file_name, quoted, suggestion
from bayesmiss.report.document import Document, TextTable
from bayesmiss.report.formats.spreadsheet import csv_text

FORMATS = {".html": "html", ".htm": "html", ".docx": "word", ".tex": "latex", ".md": "markdown"}


def write_report(result: Any, path: Any, options: dict[str, Any]) -> Path:
    file = _checked(path, result)
    build = _contents(result).document
    words = ["labels", "per"] if hasattr(result, "worded") else []
    taken = [*list(inspect.signature(build).parameters)[1:], *words]
    for name in options:
        if name not in taken:
            raise SpecificationError(
                f"The report of a {result.record_name} takes no {name}=. {suggestion(name, taken)}"
            )
    if file.suffix.lower() == ".csv":
        return _write_csv(
            result.tidy(**{k: v for k, v in options.items() if k == "exponentiate"}), file
        )
    if words:
        result = result.worded(options.pop("labels", None), options.pop("per", None))
    return _write(build(result, **options), file)


def as_frame_and_file(result: Any, table: TextTable, path: Any) -> pd.DataFrame:
    header, *body = table.rows
    labels = pd.Index([row[0] for row in body], name="term")
    frame = pd.DataFrame([row[1:] for row in body], index=labels, columns=list(header[1:]))
    if path is not None and (file := _checked(path, result)).suffix.lower() == ".csv":
        _write_csv(frame.reset_index(), file)
    elif path is not None:
        _write(Document("Table", "", [table]), file)
    return frame


def notebook_html(result: Any) -> str:
    from bayesmiss.report.formats.html import fragment

    return fragment(_contents(result).brief(result))


def _checked(path: Any, result: Any) -> Path:
    file = file_name(path)
    if file.suffix.lower() not in (*FORMATS, ".csv"):
        raise SpecificationError(
            f"The file's name must end in one of {quoted([*FORMATS, '.csv'])}, unlike '{path}'."
        )
    if file.suffix.lower() == ".csv" and os.path.isfile(file.expanduser()):
        _refuse_data_file(file, _data_columns(result))
    return file


def _data_columns(result: Any) -> set[str]:
    if result.record_name == "Description":
        return set(result.profile.counts["column"])
    if result.record_name == "Study":
        return set()
    return set(result.setting.profile.counts["column"])


def _refuse_data_file(file: Path, columns: set[str]) -> None:
    """Know the data by their header, since pandas or an earlier program may have read them."""
    header = ""
    with suppress(OSError), file.expanduser().open(encoding="utf-8-sig", errors="replace") as lines:
        header = lines.readline(2**20)
    names = {cell.strip('" \r\n') for cell in re.split("[,;\t|]", header)}
    if columns and columns <= names:
        raise DataError(
            f"'{file}' has the columns {quoted(sorted(columns), most=4)}, so it seems to hold the "
            "data. Choose another name."
        )


def _write_csv(table: pd.DataFrame, file: Path) -> Path:
    with replacing(file) as partial:
        # The mark at the start tells Excel that the text is UTF-8.
        partial.write_bytes(csv_text(table).encode("utf-8-sig"))
    return file


def _write(document: Document, file: Path) -> Path:
    render: Callable[[Document, Path], bytes]
    render = import_module(f"bayesmiss.report.formats.{FORMATS[file.suffix.lower()]}").render
    # Rendering writes the figures, so it waits until the report itself may be replaced.
    with replacing(file) as partial:
        partial.write_bytes(render(document, file.expanduser()))
    return file


def _contents(result: Any) -> Any:
    return import_module(f"bayesmiss.report.contents.{result.record_name.lower()}")
