"""Long data from repeated visits, laid out with one row for every subject at every visit."""

import re
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesmiss.data.limits import require_few_rows
from bayesmiss.data.table import blank_cells, find_gaps
from bayesmiss.errors import DataError, listing, quoted
from bayesmiss.numerics.linalg import Array

MOST_VISITS = 40
_NUMBER = r"(?<![\d.])(?:(?<!\w)-)?\d+(?:\.\d+)?"


@dataclass(frozen=True, eq=False)
class Grid:
    """Its cells run over the subjects, and within each over the visits."""

    subject: str
    visit: str
    subjects: pd.Index
    visits: pd.Index
    source: Array  # (subjects, visits): the position of each cell's row, or -1 if it is absent
    cautions: tuple[str, ...]

    @classmethod
    def of(cls, frame: pd.DataFrame, subject: str, visit: str, rows: Array) -> "Grid":
        """Of the rows at some positions."""
        for name in (subject, visit):
            if count := find_gaps(frame, name)[rows].sum():
                raise DataError(
                    f"Column '{name}' is missing in {count} row(s), which therefore have no place "
                    "among the subjects and visits. Fill it in, or remove those rows."
                )
        who, subjects = _sorted_codes(frame[subject].iloc[rows])
        when, visits, cautions = _visit_codes(visit, frame[visit].iloc[rows])
        if not 2 <= len(visits) <= MOST_VISITS:
            raise DataError(
                f"visit= names '{visit}', which has {len(visits):,} value(s); 2 to {MOST_VISITS} "
                "are needed. Name the column of planned visits, and not the day of each."
            )
        require_few_rows(len(subjects) * len(visits), "With the absent visits, the data have")
        cells = who * len(visits) + when
        counts = np.bincount(cells, minlength=len(subjects) * len(visits))
        if counts.max() > 1:
            i, j = divmod(int(counts.argmax()), len(visits))
            raise DataError(
                f"{subject} {subjects[i]} has {counts.max()} rows at {visit} {visits[j]}, and "
                f"{(counts > 1).sum():,} visit(s) in all are duplicated. Keep one row for each "
                f"'{subject}' and '{visit}', or check that '{subject}' tells every subject apart."
            )
        source = np.full(len(counts), -1)
        source[cells] = rows
        return cls(
            subject,
            visit,
            subjects.rename(subject),
            visits,
            source.reshape(-1, len(visits)),
            cautions,
        )

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.subjects), len(self.visits)

    def padded(
        self, frame: pd.DataFrame, names: Collection[str], *, unfilled: Collection[str] = ()
    ) -> pd.DataFrame:
        """Some columns on the grid. One that is constant within subjects or visits is filled in."""
        count, visits = self.shape
        labels = self.visits
        if not pd.api.types.is_numeric_dtype(labels):
            labels = pd.CategoricalIndex(labels, categories=labels, ordered=True)
        columns = {}
        for name in names:
            if name == self.visit:
                columns[name] = labels[np.tile(np.arange(visits), count)].array
            elif name == self.subject:
                columns[name] = self.subjects.repeat(visits).array
            else:
                source = self._source_of(frame, name, fill=name not in unfilled)
                values = frame[name].iloc[source.ravel()].reset_index(drop=True)
                columns[name] = values.where(source.ravel() >= 0)
        return pd.DataFrame(columns)

    def cell_name(self, cell: int) -> str:
        i, j = divmod(cell, len(self.visits))
        return f"{self.subject} {self.subjects[i]} at {self.visit} {self.visits[j]}"

    def _source_of(self, frame: pd.DataFrame, name: str, *, fill: bool) -> Array:
        if frame[name].ndim > 1:
            find_gaps(frame, name)
        known = (self.source >= 0) & ~blank_cells(frame[name])[self.source]
        source = np.where(known, self.source, -1)
        if known.all() or not fill:
            return source
        codes = _sorted_codes(frame[name], sort=False)[0][source]
        for axis in (1, 0):
            first = np.expand_dims(known.argmax(axis=axis), axis)
            if (codes == np.take_along_axis(codes, first, axis))[known].all():
                return np.broadcast_to(np.take_along_axis(source, first, axis), source.shape)
        return source


def _sorted_codes(labels: pd.Series, *, sort: bool = True) -> tuple[Array, pd.Index]:
    try:
        return pd.factorize(labels, sort=sort)
    except TypeError:
        return pd.factorize(labels.map(str), sort=sort)


def _visit_codes(name: str, labels: pd.Series) -> tuple[Array, pd.Index, tuple[str, ...]]:
    """By number, date or category, and never by the alphabet. Also gives any caution."""
    codes, visits = _sorted_codes(labels)
    is_category = isinstance(labels.dtype, pd.CategoricalDtype)
    visits = pd.Index(list(visits))
    if pd.api.types.is_numeric_dtype(visits):
        order = np.argsort(visits.to_numpy())
        return np.argsort(order)[codes], visits[order], ()
    texts = [str(each) for each in visits]
    is_date = visits.inferred_type in ("date", "datetime", "datetime64")
    if is_date or (is_category and (labels.dtype.ordered or texts != sorted(texts))):
        return codes, visits.astype(str), ()
    if (numbers := _numbers_in(texts)) is not None:
        order = np.argsort(numbers)
        return np.argsort(order)[codes], pd.Index(texts)[order], ()
    remedy = "pd.Categorical(..., categories=[first, ...], ordered=True)"
    if is_category:
        said = (
            f"The visits of '{name}' were taken in the order {listing(texts)}, which is the "
            f"alphabet's. If that is wrong, use {remedy}."
        )
        return codes, pd.Index(texts), (said,)
    raise DataError(
        f"The visits of '{name}' are text ({quoted(texts, most=4)}), so their order is not known. "
        f"Make the column numbers, or {remedy}."
    )


def _numbers_in(texts: list[str]) -> list[float] | None:
    """Those of labels that differ in one number alone, such as "Week 2" and "Week 10"."""
    found = [re.findall(_NUMBER, text) for text in texts]
    frames = {re.sub(_NUMBER, "", text).casefold().strip().removesuffix("s") for text in texts}
    if len(frames) > 1 or any(len(own) != 1 for own in found):
        return None
    numbers = [float(own[0]) for own in found]
    return numbers if len(set(numbers)) == len(numbers) else None
