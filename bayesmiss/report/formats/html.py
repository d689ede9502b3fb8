"""One HTML file that needs nothing else, and the fragment that a notebook shows."""

from base64 import b64encode
from collections.abc import Sequence
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any

from jinja2 import Environment

from bayesmiss.report.document import Block, Document
from bayesmiss.report.formats.terminal import printable


def render(document: Document, path: Path) -> bytes:
    return _text(document, page=True).encode()


def fragment(blocks: Sequence[Block]) -> str:
    return _text(Document("", "", blocks), page=False)


def _text(document: Document, *, page: bool) -> str:
    blocks = [(type(block).__name__, block, number * page) for block, number in document.numbered()]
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
