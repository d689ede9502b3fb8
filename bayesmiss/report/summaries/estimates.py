"""Results as plain text."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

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
    names = [fit.setting.ratio_name, "SE of log"] if ratios else ["estimate", "std. error"]
    rows = [["", *names, "95% interval", "p"]]
    for row in fit.tidy(ratios).itertuples():
        precision = row.std_error / 10 * (row.estimate if ratios else 1)
        estimate, low, high = (
            rounded(v, precision) for v in (row.estimate, row.conf_low, row.conf_high)
        )
        error, interval = rounded(row.std_error, row.std_error / 10), f"{low} to {high}"
        rows.append(
            [row.term, estimate, error, interval if fit.converged else "-", p_cell(row.p_value)]
        )
    return rows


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
        return [f"{setting.formula}: {setting.model_name}", *([f"Rows: {n:,}."] if n else [])]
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
    title = f"{setting.formula}: {setting.model_name}"
    if ratios or not setting.is_linear:
        title += f" ({setting.ratio_name}s)" if ratios else f" (log {setting.ratio_name}s)"
    return [title, rows, *setting.warnings, *named, *setting.facts]


def _estimates(fits: Sequence[FitRecord], ratios: bool) -> list[str]:
    """Methods down the side and terms across, in as many blocks as the width needs."""
    table = EstimateTable.of(fits, ratios, intervals=ratios)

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
    what = f"{fits[0].setting.ratio_name.capitalize()}s (95% intervals)"
    lines = [f"{what if ratios else 'Estimates (standard errors)'}, by what is assumed"]
    for terms in blocks:
        lines += aligned([["", *terms], *table.rows(terms, ASSUMPTIONS, label)])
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
        lines.append(f"  {term}")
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
