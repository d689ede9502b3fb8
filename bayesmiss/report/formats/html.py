"""One HTML file that needs nothing else, and the fragment that a notebook shows."""

from base64 import b64encode
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any

from jinja2 import Environment

from bayesmiss.report.document import Document, View
from bayesmiss.report.formats.terminal import printable


def render(document: Document, path: Path) -> bytes:
    return text(document, "report").encode()


def text(document: Document, view: View) -> str:
    """A report is a whole page, and a summary is a fragment with no numbered captions."""
    page = view == "report"
    blocks = [
        (type(b).__name__, b, number if page else "") for b, number in document.numbered(view)
    ]
    return printable(
        _template().render(document=document, blocks=blocks, page=page, source=_source)
    )


def _source(figure: Any) -> str:
    from bayesmiss.report.formats.pictures import image

    # As images, the drawings cannot clash with each other or with the page.
    return "data:image/svg+xml;base64," + b64encode(image(figure, "svg")).decode()


@cache
def _template() -> Any:
    text = files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    return Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True).from_string(text)
