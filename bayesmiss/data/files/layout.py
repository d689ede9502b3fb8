"""Finding the table among titles, units, totals and notes."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayesmiss.data.files.cells import looks_missing, looks_numeric
from bayesmiss.errors import DataError, SpecificationError, listing

_TOTAL = re.compile(r"((grand |sub)?totals?|sum|average|mean|gesamt|summe)\b\W*(\(.*\))?", re.I)
_AVERAGE = re.compile("average|mean", re.I)
_CENSORED = re.compile(r"\s*[<>≤≥]=?\s*-?[.,]?\d")
_DASHES = re.compile(r"[-\u2013\u2014]+")
_SEARCHED = 60  # rows in which the header may be


class Row(NamedTuple):
    number: int  # the line or row in the file, from 1
    cells: list[str]

    @property
    def filled(self) -> list[str]:
        return [cell.strip() for cell in self.cells if cell.strip()]

    def cells_at(self, places: list[int]) -> list[str]:
        return [self.cells[j] for j in places if j < len(self.cells)]

    def __str__(self) -> str:
        text = " ".join(self.filled)
        return f"line {self.number} ('{text[:30]}{'...' if len(text) > 30 else ''}')"


def find_table(
    rows: list[Row], header: int | None, sep: str | None, notes: list[str]
) -> tuple[list[str], list[Sequence[str]]]:
    """The columns' names and their cells. ``sep`` is None for a sheet."""
    if header == 0 and rows:
        width = max(len(row.cells) for row in rows)
        notes.append(f"With header=0 no line holds names, so they are column_1 to column_{width}.")
        rows = [Row(0, [f"column_{j + 1}" for j in range(width)]), *rows]
    if len(rows) < 2:
        raise DataError("It has no rows of data under a header. Check how it was saved.")
    sample = rows[: _SEARCHED + 300]
    widths = Counter(len(row.cells) for row in sample if len(row.cells) > 1)
    width = max(widths, key=lambda each: widths[each], default=1)
    body = [row for row in sample[len(sample) // 3 :] if len(row.cells) == width]
    numeric = [j for j in range(width) if _mostly_numbers([row.cells[j] for row in body])]
    used = max(sum(any(row.cells[j].strip() for row in body) for j in range(width)), 1)
    top = _header(rows, header, used, numeric, width)
    skipped = {"above the column names": rows[:top] if header is None else []}
    title, *rows = rows[top:]
    names = [unicodedata.normalize("NFC", cell).strip() for cell in title.cells]
    # R's write.table has no name above its row names.
    distinct = len({row.cells[0] for row in body}) == len(body)
    short = len(names) == width - 1 and any(row.cells[-1] for row in body)
    if sep not in (",", None) and short and distinct:
        names.insert(0, "")
        notes.append("The header has one name too few, so the first column was taken as row names.")
    units = next((k for k, row in enumerate(rows[:3]) if not _is_wording(row, numeric)), 0)
    if not units and _begins_with_dashes(rows):
        units = 1
    skipped["as units or descriptions"] = rows[:units]
    rows = rows[units:]
    skipped["as repeats of the header"] = [row for row in rows if row.cells == title.cells]
    rows = [row for row in rows if row.cells != title.cells]
    end = _end(rows, numeric, used)
    skipped["as totals or notes under the table"] = rows[end:]
    rows = rows[:end]
    notes += [f"Left out {why}: {listing(left, most=3)}." for why, left in skipped.items() if left]
    if _AVERAGE.fullmatch(rows[-1].filled[0] if rows else ""):
        notes.append(f"Kept as data, since it does not hold the columns' means: {rows[-1]}.")
    if not rows:
        raise DataError("It has no rows of data under a header. Check how it was saved.")
    return _columns(names, rows)


def _mostly_numbers(cells: list[str]) -> bool:
    known = [cell for cell in cells if not looks_missing(cell)]
    return 2 * sum(map(looks_numeric, known)) > len(known)


def _is_wording(row: Row, numeric: list[int]) -> bool:
    """Whether a row has words, and no number, where the table has numbers."""
    cells = [cell for cell in row.cells_at(numeric) if not looks_missing(cell)]
    if any(_CENSORED.match(cell) for cell in cells):
        return False
    words = {cell for cell in cells if not looks_numeric(cell)}
    # One word across a row, such as "refused", is more likely data than units.
    return (
        len(words) > (len(cells) > 1)
        and 2 * len(cells) >= len(numeric) > 1
        and not any(map(looks_numeric, cells))
    )


def _begins_with_dashes(rows: list[Row]) -> bool:
    """A rule under the header, or "no unit". If dashes recur, they mean missing values."""
    if len(rows) < 2 or not all(map(_DASHES.fullmatch, rows[0].filled)):
        return False
    return not any(_DASHES.fullmatch(cell) for row in rows[1:] for cell in row.filled)


def _could_be_a_value(cell: str) -> bool:
    return looks_numeric(cell) or looks_missing(cell)


def _header(rows: list[Row], header: int | None, used: int, numeric: list[int], width: int) -> int:
    if header is not None:
        for k, row in enumerate(rows):
            if row.number == header:
                return k
        raise SpecificationError(f"header={header!r} names no line that has cells. Count from 1.")

    def is_data(row: Row) -> bool:
        cells = [cell.strip() for cell in row.cells_at(numeric)]
        numbers = sum(map(looks_numeric, cells))
        if len(row.cells) >= width and "NA" in cells and all(map(_could_be_a_value, cells)):
            return True
        return len(row.cells) >= width and 2 * numbers > len(numeric) and 2 * len(row.filled) > used

    # The header is the first of the fullest rows that come before the data.
    first = next((k for k, row in enumerate(rows[:_SEARCHED]) if is_data(row)), _SEARCHED)
    fullness = [
        0 if k > 0 and all(map(looks_numeric, row.filled)) else min(len(set(row.filled)), used)
        for k, row in enumerate(rows[:first])
    ]
    if fullness and 2 * max(fullness) >= used:
        best = fullness.index(max(fullness))
        # An unnamed index leaves the header one short of a row that lacks some of its numbers.
        is_one_short = best > 0 and fullness[best - 1] == fullness[best] - 1
        has_index = is_one_short and not rows[best - 1].cells[0].strip()
        return best - 1 if has_index and not _is_wording(rows[best], numeric) else best
    # Names such as 2019 and 2020 look like data, but for the word over a column of numbers.
    for k, row in enumerate(rows[: first + 1]):
        words = [j for j, cell in enumerate(row.cells) if not _could_be_a_value(cell)]
        if 2 * len(row.filled) > used and set(words) & set(numeric):
            return k
    raise DataError(
        f"It seems to have no column names: {rows[min(first, len(rows) - 1)]} is data already. Add "
        "a line of names, give their line in header=, or give header=0 if there is none."
    )


def _end(rows: list[Row], numeric: list[int], used: int) -> int:
    """Where the data stop and totals or notes begin."""
    end = len(rows)
    while end > max(1, len(rows) - 20):
        row = rows[end - 1]
        earlier = rows[max(end - 300, 0) : end - 1]
        place = next(j for j, cell in enumerate(row.cells) if cell.strip())
        first = row.filled[0]
        new = all(other.cells[place : place + 1] != [row.cells[place]] for other in earlier)
        apart = any(
            b.number > a.number + 1 and len(b.filled) == 1
            for a, b in zip(rows[end - 4 : end], rows[end - 3 : end], strict=False)
        )
        sentence = len(row.cells) == 1 and (" " in first or not first[0].isalnum())
        note = len(row.filled) == 1 and used > 1 and not _could_be_a_value(first)
        total = new and _TOTAL.fullmatch(first) is not None
        if total and _AVERAGE.match(first) and not note:
            total = _averages(rows[:end], numeric)
        is_footnote = note and (place in numeric or apart or sentence)
        if not (total or is_footnote or _sums(rows[:end], numeric)):
            break
        end -= 1
    return end


def _averages(rows: list[Row], numeric: list[int]) -> bool:
    """Whether the last row could be the mean of the others, and is not a level called average."""
    others = [row for row in rows[:-1] if not _TOTAL.fullmatch(row.filled[0])]
    for j in numeric:
        try:
            text = rows[-1].cells[j].strip().replace(",", ".")
            mean = np.mean(_numbers_in(others, j) or np.nan)
            if abs(float(text) - mean) > 0.51 * 0.1 ** min(len(text.partition(".")[2]), 6):
                return False
        except (ValueError, IndexError):
            continue
    return True


def _sums(rows: list[Row], numeric: list[int]) -> bool:
    """Whether the last row is the sum of the others in two columns or more."""
    found = 0
    for j in numeric[:6] if len(rows) > 5 else ():
        try:
            last, near = (abs(float(row.cells[j].replace(",", "."))) for row in rows[:-3:-1])
            if last > near:
                values = np.array(_numbers_in(rows, j))
                many = np.count_nonzero(values) > 4
                found += bool(many and np.isclose(values[-1], values[:-1].sum(), rtol=1e-6))
        except (ValueError, IndexError):
            continue
    return found > 1


def _numbers_in(rows: list[Row], j: int) -> list[float]:
    return [float(row.cells[j].replace(",", ".")) for row in rows if looks_numeric(row.cells[j])]


def _columns(names: list[str], rows: list[Row]) -> tuple[list[str], list[Sequence[str]]]:
    while len(names) > 1 and not names[-1]:
        if any("".join(row.cells[len(names) - 1 :]).strip() for row in rows):
            break
        names = names[:-1]
    width = len(names)
    usual = Counter(len(row.cells) for row in rows[:300]).most_common(1)[0][0]
    for row in rows:
        # An extra empty cell in one row alone may be a split number that has moved the rest along.
        if len(row.cells) != width and (
            len(row.cells) != max(usual, width) or "".join(row.cells[width:]).strip()
        ):
            raise DataError(
                f"Line {row.number} has {len(row.cells)} cell(s), but there are {width} column "
                "names. Quote cells that hold the separator (decimal commas too), and check that "
                "the file is whole."
            )
    columns = zip(names, zip(*(row.cells for row in rows), strict=False), strict=False)
    kept = [
        (name or f"column_{j + 1}", cells)
        for j, (name, cells) in enumerate(columns)
        if name or "".join(cells).strip()
    ]
    return [name for name, _ in kept], [cells for _, cells in kept]
