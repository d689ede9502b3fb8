"""Long data from repeated visits, laid out with one row for every subject at every visit."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesmiss.data.limits import MAX_VISITS, require_few_rows
from bayesmiss.data.table import blank_cells, find_missing
from bayesmiss.designs.trial.visit_order import schedule_of
from bayesmiss.errors import DataError, listing
from bayesmiss.numerics.linalg import Array


@dataclass(frozen=True, eq=False)
class Grid:
    """Subjects by visits. Its cells run over the subjects, and within each over the visits."""

    subject: str
    visit: str
    subjects: pd.Index
    visits: pd.Index
    source: Array  # (subjects, visits): the position of each cell's row, or -1 if it is absent
    places: tuple[int, ...]  # of the visits among those that were planned, which give the lags
    baseline: Array  # like ``source``, for rows that only say what is constant within a subject
    notes: tuple[str, ...]
    warnings: tuple[str, ...]  # that the order is not known, for which a fit stops

    @classmethod
    def of(
        cls, frame: pd.DataFrame, subject: str, visit: str, rows: Array, *, as_is: bool = False
    ) -> "Grid":
        """The grid of some rows, by position. ``as_is`` takes a category of visits as it stands."""
        for name in (subject, visit):
            if count := find_missing(frame, name)[rows].sum():
                raise DataError(
                    f"Column '{name}' is missing in {count} row(s), which therefore have no place "
                    "among the subjects and visits. Fill it in, or remove those rows."
                )
        subject_codes, subjects = _sorted_codes(frame[subject].iloc[rows])
        labels = frame[visit].iloc[rows]
        codes, distinct = _sorted_codes(labels)
        held = pd.Index(list(distinct))
        schedule = schedule_of(visit, labels, held, as_is=as_is)
        places = pd.Index(schedule.planned).get_indexer(held)
        order = np.argsort(places)
        visits = held[order] if pd.api.types.is_numeric_dtype(held) else held[order].astype(str)
        notes = schedule.notes
        between = schedule.planned[places.min() : places.max()]
        if empty := [str(each) for each in between if each not in held]:
            notes += (
                f"No row is at {visit} {listing(empty)}, which still counts in the lags of an ar1 "
                "or toeplitz covariance. If no such visit was planned, remove that level.",
            )
        if not 2 <= len(visits) <= MAX_VISITS:
            raise DataError(
                f"visit= names '{visit}', which has {len(visits):,} value(s); 2 to {MAX_VISITS} "
                "are needed. Name the column of planned visits, and not the day of each."
            )
        require_few_rows(len(subjects) * len(visits), "With the absent visits, the data have")
        cells = subject_codes * len(visits) + np.argsort(order)[codes]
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
            tuple(places[order].tolist()),
            np.empty((len(subjects), 0), dtype=int),
            notes,
            schedule.doubts,
        )

    def without(self, baseline: list[int], note: str) -> "Grid":
        """The grid less some baseline visits. A subject who has no other row stays."""
        kept = np.delete(np.arange(len(self.visits)), baseline)
        return replace(
            self,
            visits=self.visits[kept],
            source=self.source[:, kept],
            places=tuple(self.places[j] for j in kept),
            baseline=self.source[:, baseline],
            notes=(*self.notes, note),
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
        padded = pd.DataFrame(columns)
        padded.attrs = frame.attrs
        return padded

    def cell_name(self, cell: int) -> str:
        i, j = divmod(cell, len(self.visits))
        return f"{self.subject} {self.subjects[i]} at {self.visit} {self.visits[j]}"

    def _source_of(self, frame: pd.DataFrame, name: str, *, fill: bool) -> Array:
        """For each cell, the row whose value it takes, or -1."""
        if frame[name].ndim > 1:
            find_missing(frame, name)
        blank = blank_cells(frame[name])
        source = np.where(blank[self.source], -1, self.source)
        if (source >= 0).all() or not fill:
            return source
        codes = _sorted_codes(frame[name], sort=False)[0]
        with_baseline = np.hstack([source, np.where(blank[self.baseline], -1, self.baseline)])
        for cells, axis in ((with_baseline, 1), (source, 1), (source, 0)):
            known = cells >= 0
            first = np.take_along_axis(cells, known.argmax(axis=axis, keepdims=True), axis)
            if (codes[cells] == codes[first])[known].all():
                return np.broadcast_to(first, source.shape)
        return source


def _sorted_codes(labels: pd.Series, *, sort: bool = True) -> tuple[Array, pd.Index]:
    try:
        return pd.factorize(labels, sort=sort)
    except TypeError:
        return pd.factorize(labels.map(str), sort=sort)
