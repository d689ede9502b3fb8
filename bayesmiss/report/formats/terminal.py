"""Plain text, wrapped and aligned."""

import re
import textwrap
from collections.abc import Sequence

WIDTH = 96
_CONTROL = re.compile("[\0-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\ud800-\udfff\ufffe\uffff]")


def section(title: str, items: Sequence[str]) -> list[str]:
    lines = []
    for item in items:
        first, *rest = item.split("\n")
        lines += wrapped(first, "  - ", "    ")
        lines += [line for sentence in rest for line in wrapped(sentence, "    ", "    ")]
    return [title, *lines] if lines else []


def wrapped(text: str, first: str = "", later: str = "  ") -> list[str]:
    return textwrap.wrap(
        text,
        WIDTH,
        initial_indent=first,
        subsequent_indent=later,
        break_long_words=False,
        break_on_hyphens=False,
    )


def aligned(rows: Sequence[Sequence[str]], drawn: bool = False) -> list[str]:
    """The first column flush left, and the others flush right. A row of one cell is a heading."""
    full = [row for row in rows if len(row) == len(rows[0])]
    widths = [max(map(len, column)) for column in zip(*full, strict=True)]
    gap = "  " if drawn else "   "
    return [
        gap.join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in rows
    ]


def join(*sections: list[str]) -> str:
    return printable("\n\n".join("\n".join(lines) for lines in sections if lines))


def printable(text: str) -> str:
    """With control characters spelt out: a terminal would obey them, and XML cannot hold them."""
    return _CONTROL.sub(lambda match: match[0].encode("unicode_escape").decode(), text)
