"""Terms down the side, and methods across."""

from collections.abc import Sequence

import numpy as np

from bayesmiss.records.fit import FitRecord
from bayesmiss.records.setting import Setting
from bayesmiss.report.document import TextTable
from bayesmiss.report.names import dagger_key, daggered
from bayesmiss.report.wording import cells_by_term

MOST_ACROSS = 6  # on a page


def journal_table(
    fits: Sequence[FitRecord], ratios: bool, terms: Sequence[str] | None = None
) -> TextTable:
    setting = fits[0].setting
    terms = terms or usual_terms(setting, ratios)
    cells, rows = cells_by_term(fits, terms, ratios), [["", *headers(fits)]]
    for term, reference in with_reference_rows(setting, terms):
        shown = setting.display(term, ratios)
        if reference is not None:
            rows.append([reference, *[f"{shown.null:g} (reference)"] * len(fits)])
        rows.append([shown.label, *cells[term]])
    caption = f"{setting.plural(ratios)} (95% CIs) for {setting.outcome_label}"
    caption += f", by method.{dagger_key(fits)}" if len(fits) > 1 else f".{dagger_key(fits)}"
    return TextTable(caption, rows, stacked=len(fits) > 2)


def headers(fits: Sequence[FitRecord]) -> list[str]:
    names = [daggered(fit) for fit in fits]
    return [f"{name} ({k + 1})" if names.count(name) > 1 else name for k, name in enumerate(names)]


def usual_terms(setting: Setting, ratios: bool) -> list[str]:
    """The intercept comes last; and not at all among ratios, of which it is not one."""
    slopes = [term for term in setting.terms if term != "Intercept"]
    return slopes if ratios and slopes else sorted(setting.terms, key=lambda t: t == "Intercept")


def with_reference_rows(setting: Setting, terms: Sequence[str]) -> list[tuple[str, str | None]]:
    """Each term; and with the first of a category's, the label of a row for its reference."""
    naming, done = setting.naming, set()
    found: list[tuple[str, str | None]] = []
    for term in terms:
        factor, *others = naming.factors(term)
        label = None
        if factor.is_contrast and not others and factor.column not in done:
            done.add(factor.column)
            label = f"{factor.words}: {naming.reference_level(str(factor.column)) or 'other'}"
        found.append((term, label))
    return found


def in_pages(fits: Sequence[FitRecord]) -> list[list[FitRecord]]:
    """Shared evenly among as few tables as a page's width allows."""
    parts = np.array_split(np.arange(len(fits)), -(-len(fits) // MOST_ACROSS))
    return [[fits[k] for k in part.tolist()] for part in parts]
