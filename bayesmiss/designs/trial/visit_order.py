"""The order of a trial's visits: by number, date or category, and never by the alphabet."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesmiss.data.table import DATE_KINDS
from bayesmiss.errors import DataError, listing, quoted

_NUMBER = r"(?<![\d.])(?:(?<!\w)-)?\d+(?:\.\d+)?"
_DAYS_IN = {"hour": 1 / 24, "day": 1, "week": 7, "month": 365.25 / 12, "year": 365.25}
_BEFORE_TREATMENT = ("screening", "baseline")
_REMEDY = "pd.Categorical(..., categories=[first, ...], ordered=True)"


@dataclass(frozen=True)
class Schedule:
    planned: list[Any]  # in order, with any levels of a category that no row has
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()  # if the order is only the alphabet's


def schedule_of(name: str, labels: pd.Series, held: pd.Index, *, as_is: bool) -> Schedule:
    """``held`` has the distinct labels, as pandas sorts them."""
    is_category = isinstance(labels.dtype, pd.CategoricalDtype)
    planned = list(labels.dtype.categories if is_category and not as_is else held)
    if pd.api.types.is_numeric_dtype(held):
        is_numeric = pd.api.types.is_numeric_dtype(pd.Index(planned))
        return Schedule(sorted(planned if is_numeric else held))
    if held.inferred_type in DATE_KINDS:
        return Schedule(planned)
    texts = [str(each) for each in planned]
    if is_category and (texts != sorted(texts) or (as_is and labels.dtype.ordered)):
        return Schedule(planned)
    for visits in (planned, list(held)):
        texts = [str(each) for each in visits]
        times = _numbers_in(texts)
        if times is None and not (as_is and is_category):
            times = _times_in(texts)
        if times is not None:
            ordered = [visits[k] for k in np.argsort(times)]
            if ordered == visits or not (is_category and labels.dtype.ordered):
                return Schedule(ordered)
            note = (
                f"The levels of '{name}' are in the alphabet's order, so the visits were put in "
                f"the order {listing(map(str, ordered))}."
            )
            return Schedule(ordered, notes=(note,))
    if not is_category:
        raise DataError(
            f"The visits of '{name}' are text ({quoted(texts, most=4)}), so their order is not "
            f"known. Make the column numbers, or {_REMEDY}."
        )
    doubt = (
        f"The visits of '{name}' are in the order {listing(texts)}, which is the alphabet's and "
        f"may not be that of time. If it is right, give as_is=[{name!r}]. If not, use {_REMEDY}."
    )
    return Schedule(planned, doubts=() if as_is else (doubt,))


def is_called_baseline(visit: Any) -> bool:
    """Such as "Baseline", 0 or "Week 0"."""
    text = str(visit).casefold()
    numbers = re.findall(_NUMBER, text)
    return text in _BEFORE_TREATMENT or (len(numbers) == 1 and float(numbers[0]) <= 0)


def _numbers_in(texts: list[str]) -> list[float] | None:
    """Those of labels that differ in one number alone, such as "Week 2" and "Week 10"."""
    found = [re.findall(_NUMBER, text) for text in texts]
    frames = {re.sub(_NUMBER, "", text).casefold().strip().removesuffix("s") for text in texts}
    if len(frames) > 1 or any(len(own) != 1 for own in found):
        return None
    numbers = [float(own[0]) for own in found]
    return numbers if len(set(numbers)) == len(numbers) else None


def _times_in(texts: list[str]) -> list[float] | None:
    """Ranks of labels such as "Baseline", "Day 3", "Week 2" and "6 months"."""
    words = [text.casefold().strip() for text in texts]
    later = [word for word in words if word not in _BEFORE_TREATMENT]
    times = _numbers_in(later)
    if times is None:
        times = _days_in(later)
    # "Day -7" may be before the baseline, and "Week 0" the same visit.
    if times is None or len(set(words)) < len(words) or min(times, default=1) <= 0:
        return None
    by_word = dict(zip(later, times, strict=True)) | {"screening": -1.0, "baseline": 0.0}
    return [by_word[word] for word in words]


def _days_in(words: list[str]) -> list[float] | None:
    days = []
    for word in words:
        numbers = re.findall(_NUMBER, word)
        unit = re.sub(_NUMBER, "", word).strip(" _").removesuffix("s")
        if len(numbers) != 1 or unit not in _DAYS_IN:
            return None
        days.append(float(numbers[0]) * _DAYS_IN[unit])
    return days if len(set(days)) == len(days) else None
