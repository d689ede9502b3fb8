"""From the bytes of a text file to rows of cells."""

import csv
import io
import re
from collections import Counter
from itertools import islice
from pathlib import Path

from bayesmiss.data.files.layout import Row
from bayesmiss.errors import DataError, SpecificationError

# In the order that settles a tie: commas also appear in numbers, and spaces in names.
_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas"}
# With every encoding to choose from, chardet takes many Western tables for something else.
_ENCODINGS = [
    *["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be"],
    *["cp1252", "cp932", "gb18030", "cp949", "big5hkscs"],
]


def delimited_rows(
    file: Path, encoding: str | None, sep: str | None, notes: list[str]
) -> tuple[list[Row], str]:
    """The rows that have any content, and the separator."""
    text = _decoded(file.read_bytes(), encoding, notes).removeprefix("\ufeff").rstrip("\x1a")
    # Fixed-width exports pad their cells with NULs.
    text = text.replace("\0", "")
    if re.match(r"\s*(<(\?xml|html|!doctype|table)|[\[{]\s*[\[{\"])", text, re.IGNORECASE):
        raise DataError("It is HTML, XML or JSON, not a table of text. Save it as CSV.")
    if declared := re.match(r'"?sep=(.)"?[ ,;]*(?=[\r\n])', text):
        sep = sep or declared[1]
        text = text[declared.end() :]
    sep = {"tab": "\t", "\\t": "\t"}.get(sep or "", sep)
    if sep is None:
        sep = _likeliest_separator(text[:200_000])
        if sep != "," and (sep, file.suffix.lower()) != ("\t", ".tsv"):
            notes.append(f"Cells were taken to be separated by {_SEPARATORS.get(sep, 'spaces')}.")
    elif not isinstance(sep, str) or len(sep) != 1 or sep in '"\r\n':
        raise SpecificationError(f"sep= takes one character, such as ';', not {sep!r}.")
    return _split(text, sep), sep


def _decoded(data: bytes, encoding: str | None, notes: list[str]) -> str:
    import chardet

    if encoding is None:
        # All of it is examined, since the first accent may be in the last row.
        encoding = chardet.detect(
            data,
            prefer_superset=True,
            include_encodings=_ENCODINGS,
            max_bytes=len(data),
            compat_names=False,
        )["encoding"]
        if encoding is None:
            raise DataError(
                "It is not text, nor of a known kind. Save it as CSV, or give encoding=."
            )
        if not data.isascii() and not encoding.lower().startswith("utf"):
            notes.append(
                f"The text is not UTF-8, and was taken to be {encoding}. If names look wrong, give "
                "encoding=, such as 'cp1252' for Western text or 'cp1251' for Cyrillic."
            )
    try:
        return data.decode(encoding)
    except LookupError:
        raise SpecificationError(
            f"There is no encoding {encoding!r}. Try 'utf-8' or 'cp1252'."
        ) from None
    except UnicodeError:
        raise DataError(f"It is not valid {encoding}. Name the right encoding=.") from None


def _likeliest_separator(sample: str) -> str:
    """The one that splits most lines into the same number of cells."""

    def evenness(sep: str) -> float:
        reader = csv.reader(io.StringIO(sample, newline=""), delimiter=sep, skipinitialspace=True)
        try:
            widths = [len(cells) for cells in islice(reader, 300) if "".join(cells).strip()]
        except csv.Error:
            return 0.0
        counts = Counter(width for width in widths if width > 1)
        return max(counts.values(), default=0) / max(len(widths), 1)

    scores = {sep: evenness(sep) for sep in _SEPARATORS}
    best = max(scores, key=lambda sep: scores[sep])
    if scores[best] < 0.3 and evenness(" ") > 0.6:
        return " "
    return best if scores[best] else ","


def _split(text: str, sep: str) -> list[Row]:
    if sep == " ":
        text = re.sub(r"[ \t]+(?=[\r\n]|\Z)", "", text)
    # Lenient parsing would let one stray quote swallow the lines after it. Only spaces after a
    # closing quote, which it is safe to drop, are forgiven.
    tidied = text if sep == " " else re.sub(rf'" +(?={re.escape(sep)}|[\r\n]|\Z)', '"', text)
    for attempt in dict.fromkeys([text, tidied]):
        reader = csv.reader(
            io.StringIO(attempt, newline=""), delimiter=sep, skipinitialspace=True, strict=True
        )
        rows: list[Row] = []
        first = 1
        try:
            for cells in reader:
                if "".join(cells).strip():
                    rows.append(Row(first, cells))
                    if reader.line_num > first:
                        _require_own_lines(rows[-1], sep)
                first = reader.line_num + 1
        except csv.Error as error:
            trouble = (
                f"Line {first} is not CSV: {error}. Check its quotes, or whether the file was cut "
                "short."
            )
        else:
            return rows
    raise DataError(trouble)


def _require_own_lines(row: Row, sep: str) -> None:
    """Two stray quotes, such as ditto marks, can make one cell of several rows."""
    for cell in row.cells:
        lines = cell.splitlines()
        if_rows = (len(lines) - 1) * (len(row.cells) - 1)  # the separators that it would then hold
        if sep != " " and if_rows > 1 and cell.count(sep) == if_rows:
            raise DataError(f"A quote in line {row.number} takes in the rows after it. Remove it.")
