"""Each kind of result on one screen."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from bayesmiss.records.fit import FitRecord
from bayesmiss.records.sensitivity import SensitivityRecord
from bayesmiss.records.setting import Setting
from bayesmiss.records.study import StudyRecord
from bayesmiss.report import curve_words, prose, verdict
from bayesmiss.report.document import TextTable
from bayesmiss.report.finding import Answer
from bayesmiss.report.formats.terminal import WIDTH
from bayesmiss.report.glance import FULL, Glance
from bayesmiss.report.names import assumption_heading, name_of
from bayesmiss.report.summaries import sensitivity, study
from bayesmiss.report.summaries.estimates import (
    MARKS,
    fit_rows,
    marks_key,
    role_sentences,
    shared,
    title_line,
)
from bayesmiss.report.summaries.forest import drawn_intervals
from bayesmiss.report.tables.journal import usual_terms
from bayesmiss.report.wording import by_assumption, capitalised, cells_by_term, status

_REPORT = "report(path), or --output PATH, for a report"
_GRAVITY = ("rejected", "weak", "warning")
_FOREST = 12, 28  # its least and greatest width
_CURVE_ROWS = 7


def comparison_glance(answer: Answer, skipped: Mapping[str, str]) -> Glance:
    setting, fits = answer.setting, answer.fits
    said = [*answer.details, *answer.other_terms, *answer.margins]
    pairs = verdict.counted_pairs(fits, answer.pairs)
    if len(pairs) and not (pairs["verdict"] == "disagree").any():
        said.append("Methods can agree and all be wrong.")
    unfitted = [] if setting.call.by_default else shared(skipped.items())
    return Glance(
        answer.sentence,
        _context(setting, fits, answer.ratios),
        [_forest(answer)],
        said,
        [*_warnings(fits), *(f"Skipped {item}" for item in unfitted)],
        [FULL, "table(), or --table PATH, for every term", *_steps(answer), _REPORT],
    )


def fit_glance(answer: Answer) -> Glance:
    fit, setting = answer.main, answer.setting
    caption = _named(fit) + (f", {status(fit)}" if status(fit) else "")
    caption += f". Assumes: {assumption_heading(fit.assumption, setting)}."
    rows = fit_rows(fit, answer.ratios, usual_terms(setting, answer.ratios))
    return Glance(
        answer.sentence,
        _context(setting, [fit], answer.ratios),
        [TextTable(caption, rows)],
        warnings=[said.removeprefix(f"{fit.method}: ") for said in _warnings([fit])],
        steps=[FULL, _REPORT],
    )


def curve_glance(curve: SensitivityRecord) -> Glance:
    """``curve`` is as it is shown."""
    table = sensitivity.curve_table(curve)
    header, *rows = table.rows
    if len(curve.question.groups) == 1 and len(rows) > _CURVE_ROWS:
        places = np.linspace(0, len(rows) - 1, _CURVE_ROWS).round().astype(int)
        table = replace(table, rows=[header, *(rows[k] for k in places)])
    steps = [FULL, "plot() for the curve", _REPORT]
    if curve_words.singled_out(curve):
        steps.append("not_at_random= to vary another column")
    return Glance(
        sensitivity.answer(curve),
        [*_context(curve.setting, [], curve.ratios), sensitivity.definition(curve)],
        [table],
        sensitivity.findings(curve, brief=True),
        [*curve.setting.warnings, *(s for s in curve.warnings if s not in curve.setting.warnings)],
        steps,
    )


def study_glance(result: StudyRecord, term: str | None) -> Glance:
    return Glance(
        f"Verdict: {' '.join(study.findings(result))}",
        [study.introduction(result), study.KEY],
        [TextTable(*each) for each in study.study_tables(result, study.focus(result, term))],
        warnings=result.warnings,
        steps=[FULL, _REPORT],
    )


def _context(setting: Setting, fits: Sequence[FitRecord], ratios: bool) -> list[str]:
    if setting.is_pooled:
        return [title_line(setting, ratios)]
    said = [prose.gaps(setting), *role_sentences(fits), *setting.facts]
    said += filter(None, [setting.quantities.description])
    kinds = {fit.diagnostics["variance"] for fit in fits if "variance" in fit.diagnostics}
    if kinds:
        words = " and ".join(sorted(kinds)).replace("anchored", "information-anchored")
        said.append(f"The strategies' variances are {words}.")
    return [title_line(setting, ratios), " ".join(said)]


def _named(fit: FitRecord) -> str:
    """In prose, with the label by which code finds it."""
    name = name_of(fit)
    return name if name == fit.method else f"{name} ({fit.method})"


def _forest(answer: Answer) -> TextTable:
    fits, shown = answer.fits, answer.shown
    labels = [f"  {_named(fit)} {MARKS.get(status(fit), '')}".rstrip() for fit in fits]
    cells = cells_by_term(fits, [answer.term], answer.ratios)[answer.term]
    room = WIDTH - max(map(len, labels)) - max(map(len, cells)) - 4
    axis, lines = drawn_intervals(fits, shown, int(np.clip(room, *_FOREST)))
    by_fit = {fit: list(row) for fit, *row in zip(fits, labels, cells, lines, strict=True)}
    rows = [["", "(95% interval)", axis]]
    for assumption, group in by_assumption(fits).items():
        rows += [[assumption_heading(assumption, answer.setting)], *(by_fit[fit] for fit in group)]
    caption = f"{capitalised(shown.subject)}, by what is assumed {marks_key(fits)}"
    return TextTable(caption.strip(), rows, drawn=True)


def _warnings(fits: Sequence[FitRecord]) -> list[str]:
    """Those about the rows, and then the fits' own from the gravest down."""
    own = [
        (-1 if not fit.converged else _GRAVITY.index(item.severity), fit.method, item.text)
        for fit in fits
        for item in fit.estimate.findings.items
        if item.severity != "note"
    ]
    speakers: dict[str, list[str]] = {}
    for _, label, text in sorted(own, key=lambda each: each[0]):
        speakers.setdefault(text, []).append(label)
    said = [f"{', '.join(labels)}: {text}" for text, labels in speakers.items()]
    return [*fits[0].setting.warnings, *said]


def _steps(answer: Answer) -> list[str]:
    setting, steps = answer.setting, []
    visits = setting.visits
    if visits and visits.arm and len(setting.naming.factors(answer.term)) > 1:
        is_interaction = all(
            f.level is None or f.is_contrast for f in setting.naming.factors(answer.term)
        )
        if is_interaction and setting.quantities.are_coefficients:
            steps.append(f"marginal({visits.arm!r}, by={visits.visit!r}) for each visit's effect")
    if setting.missing:
        steps.append(f"sensitivity({answer.term!r}) for tipping points")
    return steps
