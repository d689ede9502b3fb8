"""Values that can be fitted, but probably do not mean what they seem to."""

import unicodedata
from typing import Any

import numpy as np

from bayesmiss.data.table import Table
from bayesmiss.errors import listing, quoted, significant
from bayesmiss.numerics.linalg import Array

_NINES = [sign * (10**digits - 1) for digits in range(2, 9) for sign in (1, -1)]
_NINES += [-9, 99.9, 999.9, -99.9, -999.9]
# A single one of these is as likely to be a true value.
_OTHER_CODES = [77, 88, 97, 98, 777, 888, 997, 998, 7777, 8888, 9997, 9998, -7, -8, -77, -88, -98]
_FEWEST_EXPECTED = 5
_CODES = frozenset([*_NINES, *_OTHER_CODES])


def suspect_values(table: Table) -> list[str]:
    return [
        sentence
        for name, column in table.items()
        for sentence in (
            _levels(name, column.levels) if column.levels else spikes(name, column.values)
        )
    ]


def spikes(name: str, values: Array) -> list[str]:
    """A warning about codes such as 999 that lie far from a column's other values."""
    values = values[np.isfinite(values)]
    if len(values) and 7 <= values.max() <= 9 and values.min() >= 0:
        return _one_digit_codes(name, values)
    if not len(values) or _CODES.isdisjoint([values.min(), values.max()]):
        return []
    coded = np.isin(values, list(_CODES))
    if coded.all():
        return []
    low, high = values[~coded].min(), values[~coded].max()
    found = [
        f"{code:.10g} in {count} row(s)"
        for code, count in zip(*np.unique(values[coded], return_counts=True), strict=True)
        if max(code - high, low - code) > (high - low) / 2 or (code in _NINES and code < 0 <= low)
        if code in _NINES or count > 1
    ]
    if not found:
        return []
    return [
        f"Column '{name}' is {listing(found)}, far from its other values ({significant(low)} to "
        f"{significant(high)}). If that is a code for missing, make those cells NaN, or name it "
        "in na_values."
    ]


def _one_digit_codes(name: str, values: Array) -> list[str]:
    """Surveys code "refused" and "don't know" as 7, 8 or 9 in an item with few answers."""
    distinct, counts = np.unique(values, return_counts=True)
    answers = distinct < 7
    if (distinct % 1).any() or answers.sum() < 2:
        return []
    (before, last), top = counts[answers][-2:], distinct[answers][-1]
    # The tail of a count thins out, and would leave this many rows in the values that are skipped.
    skipped = np.arange(1, distinct[~answers][0] - top)
    expected = last * np.sum(min(last / before, 1) ** skipped)
    is_two_way_item = list(distinct[answers]) == [1, 2]
    if distinct[0] > 1 or not (is_two_way_item or expected >= _FEWEST_EXPECTED):
        return []
    found = listing(
        f"{code:g} in {count} row(s)"
        for code, count in zip(distinct[~answers], counts[~answers], strict=True)
    )
    return [
        f"Column '{name}' is {found}, apart from its other values ({distinct[0]:g} to {top:g}). If "
        "that is a code for missing, such as a refusal, make those cells NaN, or name it in "
        "na_values."
    ]


def _levels(name: str, levels: tuple[Any, ...]) -> list[str]:
    """Warnings about levels that may be one label typed in different ways, or may mean missing."""
    spellings: dict[str, list[Any]] = {}
    for level in levels:
        plain = unicodedata.normalize("NFKC", str(level)).casefold()
        spellings.setdefault(" ".join(plain.split()).rstrip("."), []).append(level)
    said = [
        f"Column '{name}' has the levels {quoted(alike)}, which look alike but are fitted as "
        "different. If they are the same, spell them the same."
        for alike in spellings.values()
        if len(alike) > 1
    ]
    return said + [
        f"Column '{name}' has the level {quoted(spellings[marker])}, which is fitted as a "
        "category of its own. If it means missing, make those cells blank."
        for marker in (
            "",
            "?",
            "-",
            "na",
            "n/a",
            "#n/a",
            "nan",
            "null",
            "<na>",
            "missing",
            "refused",
        )
        if marker in spellings
    ]
