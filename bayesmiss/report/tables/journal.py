"""Terms down the side, and methods across."""

from collections.abc import Sequence

import numpy as np

from bayesmiss.records.fit import FitRecord
from bayesmiss.records.setting import Setting
from bayesmiss.report.document import TextTable
from bayesmiss.report.names import caption_key, daggered
from bayesmiss.report.wording import common_precisions, interval_cells

MOST_ACROSS = 6  # on a page


def journal_table(
    fits: Sequence[FitRecord], ratios: bool, terms: Sequence[str] | None = None
) -> TextTable:
    setting = fits[0].setting
    terms = terms or usual_terms(setting, ratios)
    displays = [setting.display(term, ratios) for term in terms]
    references = reference_rows(setting, terms)
    rows = [["", *headers(fits)]]
    for shown, precision in zip(displays, common_precisions(fits, displays), strict=True):
        if shown.term in references:
            rows.append([references[shown.term], *[f"{shown.null:g} (reference)"] * len(fits)])
        rows.append([shown.label, *interval_cells(fits, shown, precision)])
    caption = f"{setting.plural(ratios)} (95% CIs) for {setting.outcome_label}"
    caption += ", by method." if len(fits) > 1 else "."
    return TextTable(caption + caption_key(fits), rows, stacked=len(fits) > 2)


def headers(fits: Sequence[FitRecord]) -> list[str]:
    names = [daggered(fit) for fit in fits]
    return [f"{name} ({k + 1})" if names.count(name) > 1 else name for k, name in enumerate(names)]


def usual_terms(setting: Setting, ratios: bool) -> list[str]:
    """The intercept comes last; and not at all among ratios, of which it is not one."""
    slopes = [term for term in setting.terms if not setting.is_baseline(term)]
    return slopes if ratios and slopes else sorted(setting.terms, key=setting.is_baseline)


def reference_rows(setting: Setting, terms: Sequence[str]) -> dict[str, str]:
    """By the first term of each category, the label of a row for its reference level."""
    if setting.naming.by_name_only:
        return {}
    done = set()
    labels = {}
    for term in terms:
        factor, *others = setting.naming.factors(term)
        if factor.is_contrast and not others and factor.column not in done:
            done.add(factor.column)
            level = setting.naming.reference_level(str(factor.column))
            labels[term] = f"{factor.words}: {level or 'other'}"
    return labels


def in_pages(fits: Sequence[FitRecord]) -> list[list[FitRecord]]:
    """Shared evenly among as few tables as a page's width allows."""
    parts = np.array_split(np.arange(len(fits)), -(-len(fits) // MOST_ACROSS))
    return [[fits[k] for k in part.tolist()] for part in parts]
