"""How far the methods are from the main analysis, and from each other."""

import numpy as np

from bayesmiss.records.fit import FitRecord
from bayesmiss.report.document import TextTable
from bayesmiss.report.finding import Answer
from bayesmiss.report.names import flagged, in_sentence
from bayesmiss.report.tables.journal import headers, in_pages, usual_terms
from bayesmiss.report.wording import rounded

_SIGNS = {"agree": "=", "disagree": "X", "inconclusive": "?", "untested": "-"}


def difference_tables(answer: Answer) -> list[TextTable]:
    setting, others = answer.setting, [fit for fit in answer.fits if fit is not answer.main]
    terms = usual_terms(setting, answer.ratios)
    displays = [setting.display(term, answer.ratios) for term in terms]
    what = "estimate less"
    if any(shown.is_transformed for shown in displays):
        what = "odds divided by" if setting.is_prevalence else "ratio divided by"
        what = (
            what if setting.quantities.are_coefficients else "estimate less (or ratio divided by)"
        )
    caption = (
        f"Each method's {what} that of the main analysis, {in_sentence(answer.main)}. The 95% "
        "intervals hold for all pairs and terms together, so one shows a difference just when the "
        "two methods disagree."
    )
    if any(fit.is_strategy for fit in answer.fits):
        caption += " A strategy differs by construction, so it has a standard error (SE) instead."
    return [
        TextTable(
            "The same, for the other methods." if k else caption,
            [
                ["", *headers(page)],
                *(
                    [shown.label, *(_cell(answer, fit, shown.term) for fit in page)]
                    for shown in displays
                ),
            ],
            stacked=len(page) > 2,
        )
        for k, page in enumerate(in_pages(others))
    ]


def _cell(answer: Answer, fit: FitRecord, term: str) -> str:
    main, pairs, shown = answer.main, answer.pairs, answer.setting.display(term, answer.ratios)
    both = pairs[["method_a", "method_b"]].isin([fit.method, main.method]).all(axis=1)
    error = shown.per * float(pairs.loc[both & (pairs["term"] == term), "std_error"].iloc[0])
    gap = shown.per * (fit.params[term] - main.params[term])
    if np.isnan(gap):
        return "-"
    numbers = gap + pairs.attrs["critical"] * error * np.array([0, -1, 1])
    numbers[0] = gap
    precision = shown.per * main.bse[term] / (1 if np.isnan(error) else 2)
    middle, low, high = (
        rounded(value, precision, shown.difference_unit)
        for value in (np.exp(numbers) if shown.is_transformed else numbers)
    )
    if np.isnan(error):
        return f"{middle} (untested)"
    if fit.is_strategy or main.is_strategy:
        return f"{middle} (SE {rounded(error, precision, shown.difference_unit)})"
    return f"{middle} ({low} to {high})"


def agreement_table(answer: Answer) -> TextTable:
    fits, own = answer.fits, answer.pairs[answer.pairs["term"] == answer.term]
    signs = {frozenset((r.method_a, r.method_b)): _SIGNS[r.verdict] for r in own.itertuples()}
    rows = [["Method", *(str(k + 1) for k in range(len(fits) - 1))]]
    for k, fit in enumerate(fits):
        cells = [
            signs[frozenset((fit.method, other.method))] if j < k else ""
            for j, other in enumerate(fits[:-1])
        ]
        rows.append([f"{k + 1}. {flagged(fit)}", *cells])
    margin = (answer.margin or {}).get(answer.term)
    within = "two standard errors" if margin is None else f"{margin:g}"
    caption = (
        f"Agreement about the {answer.shown.subject}. Key: = agree to within {within}; X disagree "
        "by more than chance, adjusted for all pairs and terms; ? inconclusive; - not tested."
    )
    return TextTable(caption, rows)
