"""A result's report, in the format that the path's suffix asks for."""

import inspect
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

from bayesmiss.data.atomic import replacing
from bayesmiss.errors import SpecificationError, file_name, quoted, suggestion
from bayesmiss.report.document import Document
from bayesmiss.report.formats.spreadsheet import csv_text

FORMATS = {".html": "html", ".htm": "html", ".docx": "word", ".tex": "latex", ".md": "markdown"}


def write_report(result: Any, path: Any, options: dict[str, Any]) -> Path:
    file, build = file_name(path), _contents(result).document
    suffix = file.suffix.lower()
    if suffix not in (*FORMATS, ".csv"):
        raise SpecificationError(
            f"A report's name must end in one of {quoted([*FORMATS, '.csv'])}, unlike '{path}'."
        )
    taken = list(inspect.signature(build).parameters)[1:]
    for name in options:
        if name not in taken:
            raise SpecificationError(
                f"The report of a {result.record_name} takes no {name}=. "
                f"{suggestion(name, taken) if taken else 'Leave it out.'}"
            )
    if suffix == ".csv":
        table = result.tidy(**{k: v for k, v in options.items() if k == "exponentiate"})
        # The mark at the start tells Excel that the text is UTF-8.
        content = csv_text(table).encode("utf-8-sig")
    else:
        render: Callable[[Document, Path], bytes]
        render = import_module(f"bayesmiss.report.formats.{FORMATS[suffix]}").render
        content = render(build(result, **options), file.expanduser())
    with replacing(file) as partial:
        partial.write_bytes(content)
    return file


def notebook_html(result: Any) -> str:
    from bayesmiss.report.formats.html import fragment

    return fragment(_contents(result).brief(result))


def _contents(result: Any) -> Any:
    return import_module(f"bayesmiss.report.contents.{result.record_name.lower()}")
