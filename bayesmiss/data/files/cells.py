"""From columns of text to numbers, booleans and labels."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np
import pandas as pd

from bayesmiss.data.files.codes import MissingCodes
from bayesmiss.errors import listing, quoted
from bayesmiss.numerics.linalg import Array

_MISSING = re.compile(
    r"|NA|n/a|N/A|NaN|nan|NULL|<NA>|\.|#N/?A( N/A)?|#(DIV/0|VALUE|REF|NUM|NULL)!|#NAME\?"
)
# These could be a category's label, so they count as missing only among numbers.
_MISSING_NUMBER = re.compile(
    r"n\.?/?a\.?|#n/a|-?nan|null|none|nil|missing|\\n|\?+|[-\u2013\u2014]+|\.[a-z.]", re.I
)
_PADDED = re.compile(r"0\d+", re.A)
# A month or a blood pressure may be written 07 or 098, but seldom 007 or 0712.
_PADDED_LIKE_A_CODE = re.compile(r"00\d+|0\d{3,}", re.A)
_PADDED_DECIMAL = re.compile(r"0\d{2,}\.\d+", re.A)
# A number in scientific notation has a sign after its e, as programs write it.
_LETTER_E = re.compile(r"\d+[Ee]\d+", re.A)
_IDENTIFIER_NAME = re.compile(
    r"(?<![a-z])((usub|sub|pat|hh|[a-z])?j?id|seqn|no|nr|num|pt|zip|fips|state|county|psu)(?![a-z])|(?-i:[a-z]I[Dd]\b)"
    r"|ident|code|number|subj|patient|participant|person|site|cent(er|re)\b|cluster|school|househ",
    re.I,
)
# An accountant's negative numbers, which may as well be provisional values or grades.
_BRACKETS_OR_MINUS = re.compile(r"\([$€£¥]?\d[\d.,]*\)|\d[\d.,]*-")
_UNIT = re.compile(r"^[$€£¥] ?| ?[$€£%]$|(?<=^-)[$€£¥]")
_SHAPE = (
    r"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} '\u2019]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
    r"(?:e[-+]?\d+)?|[-+]?inf(?:inity)?"
)
_NUMBER = {
    mark: re.compile(_SHAPE.format(mark=mark, group=group), re.I | re.A)
    for mark, group in (".,", ",.")
}


def _plain(cell: str) -> str:
    """With full-width digits, fixed spaces and the typographic minus made ordinary."""
    # A superscript would be turned into a digit too, and 10² into 102.
    if not cell.isascii() and not re.search("[²³¹⁰-₉¼-¾]", cell):
        cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-")
    return cell.strip()


def looks_numeric(cell: str) -> bool:
    bare = _UNIT.sub("", _plain(cell))
    return any(pattern.fullmatch(bare) for pattern in _NUMBER.values())


def looks_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell.strip()) or _MISSING_NUMBER.fullmatch(cell.strip()))


@dataclass(frozen=True, eq=False)
class _TextColumn:
    """A column as its distinct cells. Each mask runs over those."""

    name: str
    which: Array  # for each row, its distinct cell
    texts: Array
    blank: Array  # missing whatever the column is
    doubtful: Array  # missing if it is numbers
    bare: list[str]  # without a currency or per cent sign
    reads: dict[str, Array]  # by decimal mark, the cells that are numbers under it

    @classmethod
    def of(cls, name: str, cells: Sequence[str], codes: MissingCodes) -> "_TextColumn":
        which, distinct = pd.factorize(np.array(cells, dtype=object))
        texts = [unicodedata.normalize("NFC", cell).strip() for cell in distinct]
        own = codes.texts(name)
        bare = [_plain(text) for text in texts]
        signs = {
            "".join(_UNIT.findall(text)).strip()
            for text in bare
            if not looks_missing(text) and text not in own
        }
        if len(signs) == 1 and signs != {""}:
            bare = [_UNIT.sub("", text) for text in bare]
        reads = {
            m: np.array([bool(p.fullmatch(text)) for text in bare]) for m, p in _NUMBER.items()
        }
        blank = np.array([text in own or bool(_MISSING.fullmatch(text)) for text in texts])
        doubtful = np.array([bool(_MISSING_NUMBER.fullmatch(text)) for text in texts])
        return cls(name, which, np.array(texts, dtype=object), blank, doubtful, bare, reads)

    @property
    def known(self) -> Array:
        return ~(self.blank | self.doubtful)

    @property
    def marks(self) -> list[str]:
        """The decimal marks under which every cell is a number."""
        return [mark for mark, reads in self.reads.items() if reads[self.known].all()]

    @property
    def padded(self) -> list[str]:
        """The whole numbers that are written with leading zeros."""
        return [text for text in self.texts[self.known] if _PADDED.fullmatch(text)]


def typed_columns(
    names: list[str],
    cells: list[Sequence[str]],
    codes: MissingCodes,
    decimal: str | None,
    sep: str | None,
    notes: list[str],
) -> pd.DataFrame:
    columns = [_TextColumn.of(name, each, codes) for name, each in zip(names, cells, strict=True)]
    proven = {column.marks[0] for column in columns if len(column.marks) == 1}
    if decimal is None and "," in proven:
        users = [column.name for column in columns if column.marks == [","]]
        notes.append(f"Commas were taken as decimal marks in {quoted(users, most=4)}.")
    spellings: dict[str, None] = {}
    series = []
    for column in columns:
        marks = [decimal] if decimal in column.marks else column.marks
        if len(marks) == 2:
            marks = _settled_mark(column, proven, sep, notes)
        elif decimal is not None and decimal not in column.marks:
            marks = []
        numeric = bool(marks) and (column.known.any() or column.blank.all())
        missing = ~column.known if numeric else column.blank
        spellings |= dict.fromkeys(
            t for t in column.texts[missing] if t not in ("", "NA", *codes.texts(column.name))
        )
        values = _numbers(column, str(marks[0]), notes) if numeric else _labels(column, notes)
        series.append(codes.applied(column.name, pd.Series(values[column.which], name=column.name)))
    if spellings:
        notes.append(f"Taken as missing: {quoted(spellings)}.")
    return pd.concat(series, axis=1)


def _settled_mark(
    column: _TextColumn, proven: set[str], sep: str | None, notes: list[str]
) -> list[str]:
    """The mark of a column such as 1,234, which could be read either way; none if nothing tells."""
    marked = [text for text in compress(column.bare, column.known) if re.search("[.,]", text)]
    if not marked or ("," not in proven and sep != ";" and not any("," in text for text in marked)):
        return ["."]
    # Where commas separate the cells, one column such as 1,2 may be a list and prove nothing.
    if len(proven) == 1 and (proven, sep) != ({","}, ","):
        (mark,) = proven
        if mark == "," and (parted := [text for text in marked if "," in text]):
            notes.append(f"In '{column.name}', '{parted[0]}' was taken to have a decimal comma.")
        if grouped := [text for text in marked if mark not in text]:
            notes.append(
                f"In '{column.name}', '{grouped[0]}' was taken as a whole number in thousands."
            )
        return [mark]
    notes.append(
        f"Column '{column.name}' was left as text, because '{marked[0]}' may be a decimal or may "
        "be in thousands. Give the decimal mark in decimal=."
    )
    return []


def _numbers(column: _TextColumn, mark: str, notes: list[str]) -> Array:
    table = str.maketrans({**dict.fromkeys(".,' \u2019"), mark: "."})
    texts = [text.translate(table) for text in compress(column.bare, column.known)]
    first = int(column.known.argmax())
    if texts and (sign := "".join(_UNIT.findall(_plain(column.texts[first]))).strip()):
        notes.append(
            f"In '{column.name}', the sign {sign} was dropped and the numbers kept as written."
        )
    values = np.full(len(column.texts), np.nan)
    values[column.known] = np.array(texts, dtype=float)
    as_text = np.where(column.known, column.texts, np.nan)
    are_whole = all(text.lstrip("+-").isdigit() for text in texts)
    if texts and are_whole and np.nanmax(np.abs(values)) >= 2**53:
        # Such long numbers are identifiers, which rounding would merge.
        return as_text
    if code := _code_among_decimals(column):
        notes.append(
            f"Column '{column.name}' was kept as text, for codes such as '{code}'. If it is a "
            "quantity, convert it with pd.to_numeric."
        )
        return as_text
    if are_whole and (padded := column.padded):
        if _is_identifier(column, padded):
            notes.append(
                f"Column '{column.name}' was kept as text, for the leading zeros of identifiers "
                f"such as '{padded[0]}'. If it is a quantity, convert it with pd.to_numeric, or "
                "save it without them."
            )
            return as_text
        notes.append(f"In '{column.name}', cells such as '{padded[0]}' were taken as numbers.")
    return values.astype(np.int64) if are_whole and column.known.all() else values


def _code_among_decimals(column: _TextColumn) -> str | None:
    """A cell such as the diagnosis 038.9 or the patient 1E1, which no number gives back."""
    texts = column.texts[column.known]
    padded = next(filter(_PADDED_DECIMAL.fullmatch, texts), None)
    if padded or not _IDENTIFIER_NAME.search(column.name):
        return padded
    return next(filter(_LETTER_E.fullmatch, texts), None)


def _is_identifier(column: _TextColumn, padded: list[str]) -> bool:
    """Whether a column of whole numbers, some with leading zeros, names things."""
    differs_in_every_row = column.known.sum() == column.known[column.which].sum()
    return bool(
        differs_in_every_row
        or _IDENTIFIER_NAME.search(column.name)
        or any(map(_PADDED_LIKE_A_CODE.fullmatch, padded))
    )


def _labels(column: _TextColumn, notes: list[str]) -> Array:
    lower = np.array([text.lower() for text in column.texts])
    if np.isin(lower[column.known], ["true", "false"]).all() and column.known.any():
        flags = lower == "true"
        return flags if column.known.all() else np.where(column.known, flags.astype(object), np.nan)
    counts = np.bincount(column.which) * column.known
    reads = max(column.reads.values(), key=lambda mask: counts[mask].sum())
    stray = np.flatnonzero(column.known & ~reads)
    if len(stray) and all(map(_BRACKETS_OR_MINUS.fullmatch, column.texts[stray])):
        notes.append(
            f"Column '{column.name}' was left as text, because of cells such as "
            f"'{column.texts[stray[0]]}'. If they are negative, write the minus sign in front."
        )
    elif len(stray) and counts[reads].sum() > counts[stray].sum():
        cells = (
            f"'{column.texts[k]}' (data row {np.argmax(column.which == k) + 1})" for k in stray[:5]
        )
        notes.append(
            f"Column '{column.name}' was left as text, because of {counts[stray].sum()} cell(s) "
            f"among its numbers: {listing(cells)}. Correct them, or name them in na_values if they "
            "mean missing."
        )
    return np.where(column.blank, np.nan, column.texts)
