"""Everything in a fit or a comparison, as plain text."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from bayesmiss.errors import listing
from bayesmiss.problem.findings import Findings
from bayesmiss.records.comparison import ComparisonRecord
from bayesmiss.records.display import Display
from bayesmiss.records.fit import FitRecord
from bayesmiss.records.setting import Setting
from bayesmiss.report import prose
from bayesmiss.report.finding import Answer
from bayesmiss.report.formats.terminal import WIDTH, aligned, join, printable, section, wrapped
from bayesmiss.report.names import assumption_heading, by_heading
from bayesmiss.report.tables.journal import with_reference_rows
from bayesmiss.report.verdict import Verdict
from bayesmiss.report.wording import (
    cells_by_term,
    common_precisions,
    marked,
    own_warnings,
    p_cell,
    percent,
    rounded,
    shown_numbers,
    status,
)

MARKS = {
    "did not converge": "x",
    "biased": "b",
    "set aside": "#",
    "weakly identified": "?",
    "see warnings": "!",
}
# With fewer degrees of freedom, an interval is visibly wider than two standard errors each way.
_FEW_DF = 10


def marks_key(fits: Sequence[FitRecord]) -> str:
    used = {status(fit) for fit in fits}
    key = "; ".join(f"{mark} {meaning}" for meaning, mark in MARKS.items() if meaning in used)
    return f"({key})" if key else ""


def fit_summary(answer: Answer) -> str:
    fit, ratios = answer.main, answer.ratios
    assumes = f"Assumes: {assumption_heading(fit)}."
    return join(
        wrapped(answer.headline, "", ""),
        [*heading(fit.setting, [fit], ratios), f"Method: {marked(fit)}", assumes],
        aligned(fit_rows(fit, ratios, fit.setting.terms, in_code=True)),
        section("Notes", fit.notes),
        section("Warnings", own_warnings(fit)),
    )


def fit_rows(
    fit: FitRecord, ratios: bool, terms: Sequence[str], *, in_code: bool = False
) -> list[list[str]]:
    setting, names = fit.setting, ["estimate", "std. error"]
    if ratios and setting.quantities.are_coefficients:
        names = (
            ["estimate", "SE of log odds"]
            if setting.is_prevalence
            else [setting.ratio_name, "SE of log"]
        )
    displays = [setting.display(term, ratios) for term in terms]
    shows_df = fit.converged and (fit.df[list(terms)] < _FEW_DF).any()
    rows = [["", *names, "95% CI", "p", "df"]]
    precisions = common_precisions([fit], displays)
    errors = [shown.per * fit.bse[shown.term] for shown in displays]
    for shown, precision, error, (_, reference) in zip(
        displays, precisions, errors, with_reference_rows(setting, terms), strict=True
    ):
        if reference is not None and not in_code:
            rows.append([reference, f"{shown.null:g}", "", "reference", "", ""])
        estimate, low, high = (rounded(v, precision, shown.unit) for v in shown_numbers(fit, shown))
        finest = min(error, precision) if shown.is_transformed else precision
        spread = rounded(error, finest, shown.difference_unit and shown.unit)
        if shown.is_ratio and not setting.quantities.are_coefficients:
            spread += " (of log)"
        interval = f"{low} to {high}" if fit.converged else "-"
        p = "-" if shown.is_level else p_cell(fit.pvalues[shown.term])
        label = _code_label(shown) if in_code else shown.label
        rows.append([label, estimate, spread, interval, p, f"{fit.df[shown.term]:,.1f}"])
    return rows if shows_df else [row[:-1] for row in rows]


def _code_label(shown: Display) -> str:
    """The term as ``term=`` takes it."""
    name = (
        shown.term.removeprefix("log_")
        if shown.is_ratio and shown.scale == "log ratio"
        else shown.term
    )
    return name if shown.per == 1 else f"{name}, per {shown.per:g}"


def comparison_summary(answer: Answer, skipped: Mapping[str, str], *, advise: bool) -> str:
    fits = answer.fits
    return join(
        wrapped(answer.headline, "", ""),
        heading(answer.setting, fits, answer.ratios),
        _estimates(answer.between_arms.fits, False) if answer.between_arms else [],
        _estimates(fits, answer.ratios),
        section("Skipped", shared(skipped.items())),
        section("Models used, and what they imply", _said_by(fits, lambda fit: fit.notes)),
        section("Warnings", _said_by(fits, own_warnings)),
        _verdicts(answer, advise=advise),
    )


def joint_test_summary(column: str, tests: pd.Series | pd.DataFrame) -> str:
    table = tests.to_frame().T if isinstance(tests, pd.Series) else tests
    rows, notes = [["", "test", "statistic", "df", "p"]], []
    for row in table.itertuples():
        df = f"{row.df_num}, {row.df_denom:.0f}" if row.df_denom < float("inf") else f"{row.df_num}"
        rows.append([row.Index, row.test, rounded(row.statistic, 0.1), df, p_cell(row.p_value)])
        if row.note:
            notes.append((row.Index, row.note))
    return join([f"Joint test of {column}", *aligned(rows)], section("Notes", shared(notes)))


def imputations_summary(
    count: int, rows: int, passed_over: Mapping[str, str], findings: Findings
) -> str:
    filled = listing(findings.diagnostics["imputed"], most=60)
    passed = [f"'{name}' {reason}." for name, reason in passed_over.items()]
    return join(
        wrapped(f"{count} imputations of {rows:,} rows. Imputed: {filled}."),
        section("Passed over", passed),
        section("Notes", findings.notes),
        section("Warnings", findings.warnings),
    )


def cautions(result: Any) -> list[str]:
    """Every warning and skipped method, one to a line."""
    if not isinstance(result, ComparisonRecord):
        return [printable(f"Warning: {sentence}") for sentence in result.warnings]
    own = _said_by(list(result.fits.values()), own_warnings)
    said = [f"Warning: {item}" for item in [*result.setting.warnings, *own]]
    said += [f"Skipped: {item}" for item in shared(result.skipped.items())]
    return [printable(line.replace("\n", " ")) for line in said]


def heading(setting: Setting, fits: Sequence[FitRecord], ratios: bool) -> list[str]:
    return [line for text in setting_sentences(setting, fits, ratios) for line in wrapped(text)]


def setting_sentences(setting: Setting, fits: Sequence[FitRecord], ratios: bool) -> list[str]:
    n = setting.n
    if setting.is_pooled:
        said = [f"Rows: {n:,}." if n else "", setting.quantities.description]
        return [f"{setting.formula}: {setting.model_name}", *filter(None, said)]
    rows = f"Rows: {n:,} used, of which {setting.n_complete:,} are complete."
    if setting.missing:
        gaps = (f"{name} in {k:,} ({percent(k, n)})" for name, k in setting.missing.items())
        rows += f" Missing: {listing(gaps)}."
    if visits := setting.visits:
        rows = f"{prose.gaps(setting)} {visits.n_absent:,} of those had no row."
    shown = setting.quantities.description
    said = [
        title_line(setting, ratios),
        rows,
        *setting.warnings,
        *role_sentences(fits),
        *setting.facts,
        *setting.call.notes,
    ]
    return [*said, shown] if shown else said


def role_sentences(fits: Sequence[FitRecord]) -> list[str]:
    roles: dict[str, list[str]] = {}
    for fit in fits:
        for role, names in vars(fit.setting.roles).items():
            if names:
                roles.setdefault(f"{role.capitalize()}: {listing(names)}", []).append(fit.method)
    return [
        text + ("." if len(labels) == len(fits) else f" (for {listing(labels)}).")
        for text, labels in roles.items()
    ]


def title_line(setting: Setting, ratios: bool) -> str:
    title = f"{setting.formula}: {setting.model_name}"
    has_scale = setting.quantities.are_coefficients and setting.ratio_name
    if not has_scale or (setting.is_linear and not ratios):
        return title
    if setting.is_prevalence:
        return title if ratios else f"{title} (log odds)"
    return f"{title} ({'' if ratios else 'log '}{setting.ratio_name}s)"


def _estimates(fits: Sequence[FitRecord], ratios: bool) -> list[str]:
    """Methods down the side and terms across, in as many blocks as the width needs."""
    setting = fits[0].setting
    cells = {term: cells_by_term(fits, [term], ratios)[term] for term in setting.terms}
    names = {term: _code_label(setting.display(term, ratios)) for term in cells}
    labels = [f"  {fit.method} {MARKS.get(status(fit), '')}".rstrip() for fit in fits]

    def width(terms: Sequence[str]) -> int:
        columns = [labels, *([names[term], *cells[term]] for term in terms)]
        return sum(max(map(len, column)) + 3 for column in columns) - 3

    blocks: list[list[str]] = [[]]
    for term in cells:
        if blocks[-1] and width([*blocks[-1], term]) > WIDTH:
            blocks.append([])
        blocks[-1].append(term)
    lines = [f"{setting.plural(ratios)} (95% CIs), by what is assumed {marks_key(fits)}".strip()]
    for terms in blocks:
        rows = [["", *(names[term] for term in terms)]]
        for title, group in by_heading(fits).items():
            rows.append([title])
            rows += [[labels[k], *(cells[t][k] for t in terms)] for k in map(fits.index, group)]
        lines += aligned(rows)
    return lines


def _verdicts(answer: Answer, *, advise: bool) -> list[str]:
    found = Verdict.of(answer.fits, answer.pairs, answer.margin, answer.ratios, advise=advise)
    lines = ["Verdict", *(line for said in found.opening for line in wrapped(said, "  ", "  "))]
    for term in sorted(found.by_term, key=lambda term: (term != answer.term, term == "Intercept")):
        lines.append(f"  {_code_label(answer.setting.display(term, answer.ratios))}")
        lines += [line for said in found.by_term[term] for line in wrapped(said, "    ", "      ")]
    return lines + wrapped(" ".join(found.closing), "  ", "  ")


def _said_by(fits: Sequence[FitRecord], sentences: Callable[[FitRecord], list[str]]) -> list[str]:
    return shared((fit.method, sentence) for fit in fits for sentence in sentences(fit))


def shared(said: Iterable[tuple[str, str]]) -> list[str]:
    """Each sentence once, after the labels that say it."""
    speakers: dict[str, list[str]] = {}
    for label, sentence in said:
        speakers.setdefault(sentence, []).append(label)
    items: dict[str, list[str]] = {}
    for sentence, labels in speakers.items():
        items.setdefault(", ".join(labels), []).append(sentence)
    return [f"{labels}: " + "\n".join(sentences) for labels, sentences in items.items()]
