"""A result's report or table, in the format that the path's suffix asks for."""

import inspect
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

import pandas as pd

from bayesmiss.data.atomic import replacing
from bayesmiss.errors import SpecificationError, file_name, quoted, suggestion
from bayesmiss.report.document import Document, TextTable
from bayesmiss.report.formats.spreadsheet import csv_text

FORMATS = {".html": "html", ".htm": "html", ".docx": "word", ".tex": "latex", ".md": "markdown"}


def write_report(result: Any, path: Any, options: dict[str, Any]) -> Path:
    file, build = _checked(path), _contents(result).document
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


def as_frame_and_file(table: TextTable, path: Any) -> pd.DataFrame:
    header, *body = table.rows
    labels = pd.Index([row[0] for row in body], name="term")
    frame = pd.DataFrame([row[1:] for row in body], index=labels, columns=list(header[1:]))
    if path is not None and (file := _checked(path)).suffix.lower() == ".csv":
        _write_csv(frame.reset_index(), file)
    elif path is not None:
        _write(Document("Table", "", [table]), file)
    return frame


def notebook_html(result: Any) -> str:
    from bayesmiss.report.formats.html import fragment

    return fragment(_contents(result).brief(result))


def _checked(path: Any) -> Path:
    file = file_name(path)
    if file.suffix.lower() not in (*FORMATS, ".csv"):
        raise SpecificationError(
            f"The file's name must end in one of {quoted([*FORMATS, '.csv'])}, unlike '{path}'."
        )
    return file


def _write_csv(table: pd.DataFrame, file: Path) -> Path:
    with replacing(file) as partial:
        # The mark at the start tells Excel that the text is UTF-8.
        partial.write_bytes(csv_text(table).encode("utf-8-sig"))
    return file


def _write(document: Document, file: Path) -> Path:
    render: Callable[[Document, Path], bytes]
    render = import_module(f"bayesmiss.report.formats.{FORMATS[file.suffix.lower()]}").render
    content = render(document, file.expanduser())
    with replacing(file) as partial:
        partial.write_bytes(content)
    return file


def _contents(result: Any) -> Any:
    return import_module(f"bayesmiss.report.contents.{result.record_name.lower()}")
