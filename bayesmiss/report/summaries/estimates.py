"""Results as plain text."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import pandas as pd
from scipy.special import expit

from bayesmiss.errors import listing
from bayesmiss.fitting.method import ASSUMPTIONS
from bayesmiss.problem.findings import Findings
from bayesmiss.records.comparison import ComparisonRecord
from bayesmiss.records.fit import FitRecord
from bayesmiss.records.setting import Setting
from bayesmiss.report.estimate_table import EstimateTable
from bayesmiss.report.formats.terminal import WIDTH, aligned, join, printable, section, wrapped
from bayesmiss.report.verdict import Verdict
from bayesmiss.report.wording import (
    flagged,
    own_warnings,
    p_cell,
    rounded,
    status,
)

_MARKS = {
    "did not converge": "x",
    "biased": "b",
    "set aside": "#",
    "weakly identified": "?",
    "see warnings": "!",
}


def fit_summary(fit: FitRecord, ratios: bool) -> str:
    title = f"Method: {fit.method}" + (f" ({status(fit)})" if status(fit) else "")
    return join(
        [*heading(fit.setting, [fit], ratios), title, f"Assumes: {ASSUMPTIONS[fit.assumption]}."],
        aligned(fit_rows(fit, ratios)),
        section("Notes", fit.notes),
        section("Warnings", own_warnings(fit)),
    )


def fit_rows(fit: FitRecord, ratios: bool) -> list[list[str]]:
    setting, names = fit.setting, ["estimate", "std. error"]
    if ratios and setting.quantities.are_coefficients:
        names = [setting.ratio_name, "SE of log"]
    rows = [["", *names, "95% interval", "p"]]
    for row in fit.tidy(ratios).itertuples():
        shown = setting.display(row.term, ratios)
        precision = row.std_error if shown.unit else row.std_error / 10
        error = rounded(row.std_error, precision, shown.unit)
        if shown.is_ratio:
            precision *= row.estimate
            error += "" if setting.quantities.are_coefficients else " (of log)"
        estimate, low, high = (
            rounded(v, precision, shown.unit) for v in (row.estimate, row.conf_low, row.conf_high)
        )
        interval = f"{low} to {high}" if fit.converged else "-"
        rows.append([shown.label, estimate, error, interval, p_cell(row.p_value)])
    return rows


def prevalence_sentence(fits: Sequence[FitRecord]) -> str:
    """For a logistic regression with no covariate."""
    said = []
    for fit in (fit for fit in fits if fit.converged):
        low, high = expit(fit.conf_int().to_numpy()[0])
        middle, *ends = (
            rounded(v, (high - low) / 4, "%") for v in (expit(fit.params.iloc[0]), low, high)
        )
        said.append(f"{middle} ({' to '.join(ends)}) by {flagged(fit)}")
    found = f", which is {listing(said, most=30)}" if said else ""
    return (
        f"The intercept is the log odds of the prevalence{found}. To work on that scale, give "
        "estimand=bm.marginal()."
    )


def comparison_summary(
    comparison: ComparisonRecord,
    margin: Mapping[str, float] | None,
    bootstrap: int | None,
    ratios: bool,
) -> str:
    setting, fits = comparison.setting, list(comparison.fits.values())
    skipped = shared(comparison.skipped.items())
    return join(
        heading(setting, fits, ratios),
        _estimates(fits, ratios),
        section("Skipped", skipped),
        section("Models used, and what they imply", _said_by(fits, lambda fit: fit.notes)),
        section("Warnings", _said_by(fits, own_warnings)),
        _verdicts(comparison, margin, bootstrap, ratios),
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
    n = len(setting.index)
    if setting.is_pooled:
        said = [f"Rows: {n:,}." if n else "", setting.quantities.description]
        return [f"{setting.formula}: {setting.model_name}", *filter(None, said)]
    rows = f"Rows: {n:,} used, of which {setting.n_complete:,} are complete."
    if setting.missing:
        gaps = (f"{name} in {k:,} ({k / n:.0%})" for name, k in setting.missing.items())
        rows += f" Missing: {listing(gaps)}."
    roles: dict[str, list[str]] = {}
    for fit in fits:
        for role, names in vars(fit.setting.roles).items():
            if names:
                roles.setdefault(f"{role.capitalize()}: {listing(names)}", []).append(fit.method)
    named = [
        text + ("." if len(labels) == len(fits) else f" (for {listing(labels)}).")
        for text, labels in roles.items()
    ]
    shown = prevalence_sentence(fits) if setting.is_prevalence else setting.quantities.description
    said = [_title(setting, ratios), rows, *setting.warnings, *named, *setting.facts]
    return [*said, shown] if shown else said


def _title(setting: Setting, ratios: bool) -> str:
    title = f"{setting.formula}: {setting.model_name}"
    has_scale = setting.quantities.are_coefficients and setting.ratio_name
    if not has_scale or (setting.is_linear and not ratios):
        return title
    scale = "odds" if setting.is_prevalence else f"{setting.ratio_name}s"
    return f"{title} ({scale})" if ratios else f"{title} (log {scale})"


def _estimates(fits: Sequence[FitRecord], ratios: bool) -> list[str]:
    """Methods down the side and terms across, in as many blocks as the width needs."""
    setting = fits[0].setting
    intervals = ratios or not setting.quantities.are_coefficients
    table = EstimateTable.of(fits, ratios, intervals=intervals)

    def label(fit: FitRecord) -> str:
        return f"  {fit.method} {_MARKS.get(status(fit), '')}".rstrip()

    def width(terms: Sequence[str]) -> int:
        columns = [[term, *table.cells[term].values()] for term in terms]
        return max(len(label(fit)) for fit in fits) + sum(max(map(len, c)) + 3 for c in columns)

    blocks: list[list[str]] = [[]]
    for term in table.cells:
        if blocks[-1] and width([*blocks[-1], term]) > WIDTH:
            blocks.append([])
        blocks[-1].append(term)
    what = f"{setting.plural(ratios)} (95% intervals)"
    lines = [f"{what if intervals else 'Estimates (standard errors)'}, by what is assumed"]
    for terms in blocks:
        names = [setting.display(term, ratios).label for term in terms]
        lines += aligned([["", *names], *table.rows(terms, ASSUMPTIONS, label)])
    used = {status(fit) for fit in fits}
    key = "; ".join(f"{mark} {meaning}" for meaning, mark in _MARKS.items() if meaning in used)
    return [*lines, f"({key})"] if key else lines


def _verdicts(
    comparison: ComparisonRecord,
    margin: Mapping[str, float] | None,
    bootstrap: int | None,
    ratios: bool,
) -> list[str]:
    fits, pairs = list(comparison.fits.values()), comparison.pairs(margin, bootstrap)
    found = Verdict.of(fits, pairs, margin, ratios, advise=bootstrap is None)
    lines = ["Verdict", *(line for said in found.opening for line in wrapped(said, "  ", "  "))]
    for term, sentences in found.by_term.items():
        lines.append(f"  {comparison.setting.display(term, ratios).label}")
        lines += [line for said in sentences for line in wrapped(said, "    ", "      ")]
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
