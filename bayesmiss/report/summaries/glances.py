"""Each kind of result on one screen."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from bayesmiss.errors import listing
from bayesmiss.records.fit import FitRecord
from bayesmiss.records.sensitivity import SensitivityRecord
from bayesmiss.records.setting import Setting
from bayesmiss.records.study import StudyRecord
from bayesmiss.report import curve_words, prose, verdict
from bayesmiss.report.document import TextTable
from bayesmiss.report.finding import Answer
from bayesmiss.report.formats.terminal import WIDTH
from bayesmiss.report.glance import FULL, Glance
from bayesmiss.report.names import assumption_heading, by_heading, name_of
from bayesmiss.report.skipped import expected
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
from bayesmiss.report.wording import capitalised, cells_by_term, status

_REPORT = "report(path), or --output PATH, for a report"
_GRAVITY = ("rejected", "weak", "warning")
_FOREST = 12, 28  # its least and greatest width
_CURVE_ROWS = 7


def comparison_glance(answer: Answer, skipped: Mapping[str, str]) -> Glance:
    setting, fits, lead = answer.setting, answer.fits, answer.lead
    said = [*lead.details, *lead.other_terms, *answer.margins]
    pairs = verdict.counted_pairs(lead.fits, lead.pairs)
    if len(pairs) and not (pairs["verdict"] == "disagree").any():
        said.append("Methods can agree and all be wrong.")
    missed = expected(setting, skipped)
    unfitted = shared(missed.items())
    if others := [label for label in skipped if label not in missed and setting.missing]:
        unfitted.append(f"Not for this analysis (the full summary says why): {listing(others)}.")
    return Glance(
        answer.headline,
        _context(setting, fits, answer.ratios),
        [_forest(lead)],
        said,
        _warnings(fits, answer.main),
        [FULL, "table(), or --table PATH, for every term", *_steps(answer), _REPORT],
        unfitted,
    )


def fit_glance(answer: Answer) -> Glance:
    fit, setting = answer.main, answer.setting
    caption = _named(fit) + (f", {status(fit)}" if status(fit) else "")
    caption += f". Assumes: {assumption_heading(fit)}."
    rows = fit_rows(fit, answer.ratios, usual_terms(setting, answer.ratios))
    return Glance(
        answer.headline,
        _context(setting, [fit], answer.ratios),
        [TextTable(caption, rows)],
        warnings=[said.removeprefix(f"{fit.method}: ") for said in _warnings([fit], fit)],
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
        [*_context(curve.setting, [], curve.ratios, curve.term), sensitivity.definition(curve)],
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


def _context(
    setting: Setting, fits: Sequence[FitRecord], ratios: bool, only: str = ""
) -> list[str]:
    """``only`` is the one term that is shown, if there is one."""
    if setting.is_pooled:
        return [title_line(setting, ratios)]
    said = [prose.gaps(setting), *role_sentences(fits), *setting.facts]
    if not any(setting.arm_difference(only)):
        said += filter(None, [setting.quantities.description])
    kinds = {fit.diagnostics["variance"] for fit in fits if "variance" in fit.diagnostics}
    if kinds:
        words = " and ".join(sorted(kinds)).replace("anchored", "information-anchored")
        said.append(f"The strategies' variances are {words}.")
    robust = [fit.method for fit in fits if fit.estimate.findings.has("robust")]
    if robust:
        whose = f" for {listing(robust)}" if len(robust) < len(fits) else ""
        said.append(f"Standard errors are robust{whose}.")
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
    rows = [["", "(95% CI)", axis]]
    for title, group in by_heading(fits).items():
        rows += [[title], *(by_fit[fit] for fit in group)]
    caption = f"{capitalised(shown.subject)}, by what is assumed {marks_key(fits)}"
    return TextTable(caption.strip(), rows, drawn=True)


def _warnings(fits: Sequence[FitRecord], main: FitRecord) -> list[str]:
    """Those about the rows, then the main analysis's, and then the rest from the gravest down."""
    own = [
        (-1 if not fit.converged else _GRAVITY.index(item.severity), fit.method, item.text)
        for fit in fits
        for item in fit.estimate.findings.items
        if item.severity != "note"
    ]
    speakers: dict[str, list[str]] = {}
    for _, label, text in sorted(own, key=lambda each: (each[1] != main.method, each[0])):
        speakers.setdefault(text, []).append(label)
    said = [f"{', '.join(labels)}: {text}" for text, labels in speakers.items()]
    return [*fits[0].setting.warnings, *said]


def _has_curve(setting: Setting) -> bool:
    """There is none for a binary outcome in a trial, or for a category of many levels."""
    if setting.visits or not setting.missing:
        return bool(setting.missing) and setting.is_linear
    varied = setting.call.keywords.get("not_at_random") or max(
        setting.missing, key=setting.missing.__getitem__
    )
    return bool((setting.profile.groups["column"] == varied).sum() <= 2)


def _steps(answer: Answer) -> list[str]:
    setting, steps = answer.setting, []
    if setting.visits and answer.between_arms:
        visits = setting.visits
        steps.append(f"marginal({visits.arm!r}, by={visits.visit!r}) for each visit's effect")
    if _has_curve(setting):
        is_default = answer.between_arms and len(setting.visits.arms if setting.visits else ()) == 2
        term = "" if is_default and not answer.is_asked_for else repr(answer.lead.term)
        steps.append(f"sensitivity({term}) for tipping points")
    return steps
