"""Numbers that are probably codes for missing, such as -999, -1 or 9."""

import re

import numpy as np
import pandas as pd

from bayesmiss.data.suspicion import Suspicion, without_rows
from bayesmiss.errors import listing, significant
from bayesmiss.numerics.linalg import Array

_NINES = {10**digits - 1 for digits in range(2, 10)} | {9, 99.9, 999.9, 9999.9, 99.99, 999.99}
# A single one of these is as likely to be a true value: 77, 888, 9997 and the like.
_OTHER_CODES = {
    code
    for nines in (10**digits - 1 for digits in range(2, 10))
    for code in (nines // 9 * 6, nines // 9 * 7, nines // 9 * 8, nines - 3, nines - 2, nines - 1)
}
_LARGE_CODES = (_NINES | _OTHER_CODES) - {9}
_HIGH_CODES = _LARGE_CODES | {7, 8, 9}
_NEGATIVE_CODES = _LARGE_CODES | set(range(1, 10))  # without their sign
_NAMES_SCHEDULE = re.compile(r"visit|time|day|week|month|hour|wave|period|dose", re.I)
_FEWEST_EXPECTED = 5


def numeric_codes(name: str, column: pd.Series, *, fit_failed: bool = False) -> list[Suspicion]:
    """Codes at either end of a column. After a failed fit, less evidence names a negative one."""
    values = column.to_numpy(dtype=float, na_value=np.nan)
    values = values[np.isfinite(values)]
    if not len(values):
        return []
    # Codes lie at the ends, so most columns need no sorting.
    if -_plain(values.min()) not in _NEGATIVE_CODES and _plain(values.max()) not in _HIGH_CODES:
        return []
    distinct, counts = np.unique(values, return_counts=True)
    n_above = _far_codes(distinct, counts, _LARGE_CODES)
    end = len(distinct) - n_above
    start = max(
        _far_codes(-distinct[:end][::-1], counts[:end][::-1], _HIGH_CODES),
        _negative_codes(distinct[:end], counts[:end], fit_failed),
    )
    end -= _one_digit_codes(name, distinct[start:end], counts[start:end])
    coded = np.r_[:start, end : len(distinct)]
    if not len(coded):
        return []
    codes = [f"{_plain(code):.10g}" for code in distinct[coded]]
    found = listing(f"{code} in {n:,} row(s)" for code, n in zip(codes, counts[coded], strict=True))
    return [
        Suspicion(
            (name,),
            f"Column '{name}' is {found}, apart from its other values "
            f"({significant(distinct[start])} to {significant(distinct[end - 1])}).",
            "If that is a code for missing, make those cells NaN, or read the file with "
            f"na_values={{{name!r}: [{', '.join(codes)}]}}.",
            mend=without_rows(name, distinct[coded]),
        )
    ]


def _plain(value: float) -> float:
    """A code such as 99.9 is not exact in single precision."""
    return round(float(value), 4)


def _far_codes(distinct: Array, counts: Array, codes: set[float]) -> int:
    """How many of the highest values are codes that stand well clear of the rest."""
    most = 0
    while most < len(distinct) - 2 and _plain(distinct[-1 - most]) in codes:
        most += 1
    for k in range(most, 0, -1):
        rest = distinct[:-k]
        distance = distinct[-k] - rest[-1]
        n_coded = counts[-k:].sum()
        has_nines = any(_plain(value) in _NINES for value in distinct[-k:])
        if has_nines and distinct[-k] > 9000 and n_coded > 1:
            return k
        # In a long tail, or a series of doses, each value is far from the one before.
        if distance <= 3 * np.diff(rest).max():
            continue
        if distance > np.ptp(rest) / 2 and (has_nines or n_coded > 1):
            return k
        # Nearer than that, it takes a heap: the tail of the ages thins out before 99.
        as_near = counts[:-k][rest > rest[-1] - distance].sum()
        is_heap = counts[-k:].max() >= _FEWEST_EXPECTED
        if has_nines and as_near >= 20 and (is_heap or (distinct[-k] > 900 and n_coded > 2)):
            return k
    return 0


def _negative_codes(distinct: Array, counts: Array, fit_failed: bool) -> int:
    """How many of the lowest values are codes, in a column that is otherwise never negative."""
    k = int((distinct < 0).sum())
    negative, rest = np.split(distinct, [k])
    if not k or len(rest) < 2 or any(-_plain(value) not in _NEGATIVE_CODES for value in negative):
        return 0
    if fit_failed and k <= 2 and counts[:k].sum() < 0.3 * counts.sum():
        return k
    # A scale from -2 to 2, or contrasts.
    if np.array_equal(distinct, -distinct[::-1]):
        return 0
    step = np.median(np.diff(rest[:10]))
    distance = rest[0] - negative[-1]
    if distance > 1.5 * step:
        # The negative tail of whole numbers has a row here and there, and a code has many.
        is_repeated = counts[:k].max() >= 3 and (rest % 1).any()
        is_heap = counts[:k].mean() >= 3 and counts[:k].sum() * distance / step >= 15
        is_far = distance > np.ptp(rest) / 4 and distance > 3 * np.diff(rest).max()
        if is_repeated or is_heap or is_far or negative[-1] <= -99:
            return k
        return 0
    # The values run on through 0, as changes do. Codes then show by a break in the run.
    breaks = np.flatnonzero(np.diff(distinct[: k + 1]) >= 4 * step)
    n_apart = int(breaks[-1]) + 1 if len(breaks) else 0
    if k - n_apart == 1 and _is_foreign_to_count(distinct[n_apart:], counts[n_apart:]):
        return k
    if n_apart and counts[:n_apart].max() >= _FEWEST_EXPECTED:
        return n_apart
    return 0


def _is_foreign_to_count(distinct: Array, counts: Array) -> bool:
    """Whether -1 is out of keeping with the frequencies of 0, 1, 2 and so on."""
    if list(distinct[:3]) != [-1, 0, 1] or distinct[-1] < 5 or counts[0] < _FEWEST_EXPECTED:
        return False
    minus_ones, zeros, ones = counts[:3]
    # A change that is most often 0 and reaches 8 would go below -1 too.
    if zeros > ones + 3 * np.sqrt(zeros + ones) and len(distinct) >= 10:
        return True
    expected = zeros * min(zeros / ones, 1)
    return bool(minus_ones > 1.5 * expected + 4 * np.sqrt(expected + 1))


def _one_digit_codes(name: str, distinct: Array, counts: Array) -> int:
    """Surveys code "refused" and "don't know" as 7, 8 or 9, after answers that run from 0 or 1."""
    if distinct[0] not in (0, 1):
        return 0
    n_answers = int((distinct == distinct[0] + np.arange(len(distinct))).cumprod().sum())
    codes = distinct[n_answers:]
    if n_answers < 2 or not len(codes) or not set(codes) <= {7, 8, 9}:
        return 0
    if 9 not in codes and _NAMES_SCHEDULE.search(name):
        return 0
    before, last = counts[n_answers - 2 : n_answers]
    # The tail of a count thins out, and would leave this many rows in the values that are skipped.
    skipped = np.arange(1, codes[0] - distinct[n_answers - 1])
    # Two small counts say little of how fast, so the fall from the commonest value counts too.
    mode = int(counts[:n_answers].argmax())
    since_mode = (last / counts[mode]) ** (1 / max(n_answers - 1 - mode, 1))
    expected = last * np.sum(min(last / before, since_mode) ** skipped)
    # A few rows of a tail easily step over one value.
    is_rare = counts[n_answers:].sum() <= max(last, _FEWEST_EXPECTED)
    if len(skipped) == 1 and is_rare and 9 not in codes:
        return 0
    # An experiment gives each of its levels the same number of rows.
    if np.ptp(counts) == 0:
        return 0
    is_yes_or_no = list(distinct[:n_answers]) == [1, 2]
    return 0 if expected < _FEWEST_EXPECTED and not is_yes_or_no else len(codes)
