"""A comparison's tables: the estimates, their differences and the agreement matrix."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from bayesmiss.records.fit import FitRecord
from bayesmiss.report.contents.explanations import SHORT
from bayesmiss.report.document import TextTable
from bayesmiss.report.estimate_table import EstimateTable
from bayesmiss.report.wording import flagged, marked, rounded

_ACROSS = 76  # characters of numbers in one table
_SIGNS = {"agree": "=", "disagree": "X", "inconclusive": "?", "untested": "-"}


def estimate_tables(fits: Sequence[FitRecord], ratios: bool) -> list[TextTable]:
    table = EstimateTable.of(fits, ratios, intervals=True)
    columns = {term: list(table.cells[term].values()) for term in _in_order(list(table.cells))}
    setting = fits[0].setting
    caption = f"{setting.plural(ratios)} and 95% intervals, by assumption"
    return [
        TextTable(
            f"{caption}, continued." if k else f"{caption}.",
            [
                ["Method", *(setting.display(t, ratios).label for t in terms)],
                *table.rows(terms, SHORT, marked),
            ],
        )
        for k, terms in enumerate(_side_by_side(columns))
    ]


def difference_tables(
    fits: Sequence[FitRecord], main: FitRecord, pairs: pd.DataFrame, ratios: bool
) -> list[TextTable]:
    others, setting = [fit for fit in fits if fit is not main], main.setting
    table = pairs.set_index(["term", "method_a", "method_b"])["std_error"].to_dict()
    columns = {}
    for term in _in_order(setting.terms):
        shown = setting.display(term, ratios)
        unit = " pp" if shown.unit else ""
        errors = [
            table.get((term, f.method, main.method), table.get((term, main.method, f.method)))
            for f in others
        ]
        precision, cells = min((e for e in errors if e > 0), default=main.bse[term]), []
        for fit, error in zip(others, errors, strict=True):
            gap = fit.params[term] - main.params[term]
            middle, low, high = (
                rounded(shown(gap + k * 1.96 * error if k else gap), 3 * precision, unit)
                for k in (0, -1, 1)
            )
            cells.append(
                "-"
                if np.isnan(gap)
                else f"{middle} ({'untested' if np.isnan(error) else f'{low} to {high}'})"
            )
        columns[shown.label] = cells
    what = "ratio divided by" if ratios else "coefficient less"
    if not setting.quantities.are_coefficients:
        what = "estimate less (or, for a ratio, divided by)" if ratios else "estimate less"
    caption = (
        f"Each method's {what} that of the main analysis, {flagged(main)}. The 95% intervals allow "
        "for the two being fitted to the same rows, and are not adjusted for their number."
    )
    return [
        TextTable(
            "The same, continued." if k else caption,
            [
                ["Method", *terms],
                *([flagged(f), *(columns[t][j] for t in terms)] for j, f in enumerate(others)),
            ],
        )
        for k, terms in enumerate(_side_by_side(columns))
    ]


def agreement_table(
    fits: Sequence[FitRecord], pairs: pd.DataFrame, term: str, margin: Mapping[str, float] | None
) -> TextTable:
    own = pairs[pairs["term"] == term]
    signs = {frozenset((r.method_a, r.method_b)): _SIGNS[r.verdict] for r in own.itertuples()}
    rows = [["Method", *(str(k + 1) for k in range(len(fits) - 1))]]
    for k, fit in enumerate(fits):
        cells = [
            signs[frozenset((fit.method, other.method))] if j < k else ""
            for j, other in enumerate(fits[:-1])
        ]
        rows.append([f"{k + 1}. {flagged(fit)}", *cells])
    within = f"{margin[term]:g}" if margin and term in margin else "two standard errors"
    caption = (
        f"Agreement about {term}. Key: = agree to within {within}; X disagree by more than chance, "
        "adjusted for all pairs and terms; ? inconclusive; - untested."
    )
    return TextTable(caption, rows)


def _in_order(terms: Sequence[str]) -> list[str]:
    return sorted(terms, key=lambda term: term == "Intercept")


def _side_by_side(columns: Mapping[str, list[str]]) -> list[list[str]]:
    """The terms, shared evenly among as few tables as a page's width allows."""
    widest = max(len(cell) for cells in columns.values() for cell in cells) + 2
    count = -(-len(columns) // max(_ACROSS // max(widest, 14), 1))
    return [
        [list(columns)[j] for j in part] for part in np.array_split(np.arange(len(columns)), count)
    ]
