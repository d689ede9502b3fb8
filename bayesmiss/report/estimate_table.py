"""A comparison's estimates as text, for the terminal and the reports to lay out."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

from bayesmiss.records.fit import FitRecord
from bayesmiss.report.wording import by_assumption, estimate_cells


@dataclass(frozen=True)
class EstimateTable:
    groups: dict[str, list[FitRecord]]  # by assumption
    cells: dict[str, dict[FitRecord, str]]  # by term

    @classmethod
    def of(cls, fits: Iterable[FitRecord], ratios: bool, *, intervals: bool) -> "EstimateTable":
        groups = by_assumption(fits)
        ordered = [fit for group in groups.values() for fit in group]
        cells = {
            term: dict(
                zip(
                    ordered, estimate_cells(ordered, term, ratios, intervals=intervals), strict=True
                )
            )
            for term in ordered[0].estimate.names
        }
        return cls(groups, cells)

    def rows(
        self,
        terms: Sequence[str],
        headings: Mapping[str, str],
        label: Callable[[FitRecord], str],
    ) -> list[list[str]]:
        """A row of one cell for each assumption, and under it a row for each of its fits."""
        rows = []
        for assumption, group in self.groups.items():
            rows.append([headings[assumption]])
            rows += [[label(fit), *(self.cells[term][fit] for term in terms)] for fit in group]
        return rows
