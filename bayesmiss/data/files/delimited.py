"""From the bytes of a text file to rows of cells."""

import codecs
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
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
# Guesses between Latin encodings are too often wrong, so only these are trusted.
_NOT_LATIN = re.compile(
    r"gb|big5|shift|932|949|euc|koi8|125[1356]|866|874|8859.[5678]\b|cyrillic|tis", re.I
)


def delimited_rows(
    file: Path, encoding: str | None, sep: str | None, notes: list[str]
) -> tuple[list[Row], str]:
    """The rows that have any content, and the separator."""
    text = _decoded(file.read_bytes(), encoding, notes).removeprefix("\ufeff").rstrip("\x1a")
    if len(re.findall(r"[\0-\x08\x0e-\x1a]", text[:20_000])) > 0.1 * len(text[:20_000]):
        raise DataError("It is not text, nor of a known kind. Unpack it, or save it as CSV.")
    text = text.replace("\0", "")
    if re.match(r"\s*(<(\?xml|html|!doctype|table)|[\[{]\s*[\[{\"])", text, re.IGNORECASE):
        raise DataError("It is HTML, XML or JSON, not a table of text. Save it as CSV.")
    if declared := re.match(r'"?sep=(.)"?[ ,;]*(?=[\r\n])', text):
        sep, text = sep or declared[1], text[declared.end() :]
    sep = {"tab": "\t", "\\t": "\t"}.get(sep or "", sep)
    if sep is None:
        sep = _likeliest_separator(text[:200_000])
        if sep != "," and (sep, file.suffix.lower()) != ("\t", ".tsv"):
            notes.append(f"Cells were taken to be separated by {_SEPARATORS.get(sep, 'spaces')}.")
    elif not isinstance(sep, str) or len(sep) != 1 or sep in '"\r\n':
        raise SpecificationError(f"sep= takes one character, such as ';', not {sep!r}.")
    return _split(text, sep), sep


def _decoded(data: bytes, encoding: str | None, notes: list[str]) -> str:
    encoding = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    for start, name in ((1, "utf-16-le"), (0, "utf-16-be")):
        if encoding is None and data[start:400:2].count(0) > 0.35 * len(data[:400]):
            encoding = name
            notes.append(f"The text was taken to be {name}.")
    try:
        return data.decode(encoding or "utf-8")
    except LookupError:
        raise SpecificationError(
            f"There is no encoding {encoding!r}. Try 'utf-8' or 'cp1252'."
        ) from None
    except UnicodeError:
        if encoding is not None:
            raise DataError(f"It is not valid {encoding}. Name the right encoding=.") from None
    import chardet

    unusual = dict.fromkeys(re.findall(rb"[^,;\t\r\n]*[\x80-\xff][^,;\t\r\n]*", data[:300_000]))
    guess = chardet.detect(b" ".join(unusual))["encoding"] or ""
    # In a Latin script accented letters are few among plain ones, whatever the guess says.
    letters = re.findall(rb"[A-Za-z\x80-\xff]", b" ".join(unusual))
    trusted = _NOT_LATIN.search(guess) and sum(c >= b"\x80" for c in letters) > 0.45 * len(letters)
    guesses = [guess] if trusted else []
    for name in [*guesses, "cp1252", "latin-1"]:
        try:
            text = data.decode(name)
        except (UnicodeError, LookupError):
            continue
        notes.append(
            f"The text is not UTF-8, and was taken to be {name}. If names look wrong, give "
            "encoding=."
        )
        break
    return text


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
        if (
            len(lines) > 1
            and sep != " "
            and cell.count(sep) == (len(lines) - 1) * (len(row.cells) - 1) > 1
        ):
            raise DataError(f"A quote in line {row.number} takes in the rows after it. Remove it.")
