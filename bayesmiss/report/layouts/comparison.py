"""The layout of a comparison. Its report follows STROBE's item 12 and Sterne and others (2009)."""

from collections.abc import Iterator, Mapping
from copy import copy
from dataclasses import replace

from bayesmiss.errors import SpecificationError, listing
from bayesmiss.records.comparison import ComparisonRecord
from bayesmiss.records.sensitivity import SensitivityRecord
from bayesmiss.report import prose
from bayesmiss.report.designs import layout_of
from bayesmiss.report.document import (
    APPENDIX,
    BRIEF,
    FULL,
    REPORT,
    SCREEN,
    Bullets,
    Document,
    Heading,
    Only,
    Paragraph,
    Part,
)
from bayesmiss.report.headline import Headline
from bayesmiss.report.layouts import appendix, body, brief, code, draft
from bayesmiss.report.layouts import sensitivity as curves
from bayesmiss.report.skipped import expected
from bayesmiss.report.tables.differences import agreement_table, difference_tables
from bayesmiss.report.tables.forest import forest_table
from bayesmiss.report.tables.journal import in_pages, journal_table, usual_terms
from bayesmiss.report.verdict import Verdict
from bayesmiss.report.wording import attributed, joined


def document(
    c: ComparisonRecord,
    *,
    primary: str | None = None,
    term: str | None = None,
    sensitivity: str | SensitivityRecord | None = None,
    exponentiate: bool | None = None,
    margin: Mapping[str, float] | None = None,
    bootstrap: int | None = None,
    reasons: str | None = None,
    title: str | None = None,
) -> Document:
    setting = c.setting
    curve = _curve(c, sensitivity)
    if curve is not None:
        term = term or curve.term
    headline = Headline.of(c, term, exponentiate, primary, margin, bootstrap)
    verdict = headline.verdict
    first_sentences = [headline.text]
    defaults = []
    if primary is None and setting.request.primary is None:
        defaults.append(
            "The main analysis was chosen by the software's default, not by the authors."
        )
    if curve is None:
        defaults.append("No tipping-point analysis was done.")
    else:
        curve = curve.shown(verdict.ratios)
        first_sentences.append(curves.sentence(curve, headline))
    warnings = attributed(brief.gravest_first(verdict.fits, verdict.main))
    steps = ["table(), or --table PATH, for every term", *layout_of(setting).next_steps(headline)]
    options = {
        "primary": primary,
        "term": headline.lead.term,
        "exponentiate": exponentiate,
        "margin": margin,
        "bootstrap": bootstrap,
    }
    parts: list[Part] = [
        body.FINDING,
        Paragraph(joined(first_sentences)),
        Only(BRIEF, [Paragraph(brief.context(setting, verdict.fits, verdict.ratios))]),
        Only(SCREEN, [forest_table(headline.lead.fits, headline.lead.shown)]),
        Paragraph(headline.lead.in_brief(verdict.margins()), "Verdict:"),
        Only(BRIEF, [_skipped(c)]),
        brief.ending([*setting.warnings, *warnings], steps),
        Only(REPORT, body.sections(headline, reasons, c.skipped)),
        Only(REPORT, curves.section(curve) if curve else []),
        Only(REPORT, draft.methods_section(verdict.fits, verdict.main, curve)),
        Only(REPORT, [APPENDIX, Paragraph(joined(defaults))]),
        Only(FULL, appendix.model_and_data(setting, verdict.fits, verdict.ratios)),
        Only(FULL, _every_estimate(headline)),
        Only(FULL, _agreement(verdict)),
        Only(FULL, appendix.methods(verdict.fits, c.skipped)),
        Only(FULL, curves.details(curve) if curve else []),
        Only(FULL, appendix.checks(verdict.fits)),
        Only(REPORT, code.of_comparison(setting, curve, options)),
    ]
    title = title or "Missing data: does the conclusion depend on the assumption?"
    return Document(title, prose.subtitle(setting), parts)


def _skipped(c: ComparisonRecord) -> Bullets:
    missed = expected(c.setting, c.skipped)
    items = attributed(missed.items())
    if others := [label for label in c.skipped if label not in missed and c.setting.missing]:
        items.append(f"Not for this analysis (the full summary says why): {listing(others)}.")
    return Bullets(items, "Skipped")


def _every_estimate(headline: Headline) -> Iterator[Part]:
    yield Heading("Every estimate", 2)
    verdicts = (
        [headline.lead, headline.verdict] if headline.leads_with_effects else [headline.verdict]
    )
    for verdict in verdicts:
        terms = usual_terms(verdict.setting, ratios=False)
        for page in in_pages(verdict.fits):
            yield journal_table(page, verdict.ratios, terms)
        yield appendix.terms_in_code(verdict.setting, terms, verdict.ratios)


def _agreement(verdict: Verdict) -> Iterator[Part]:
    yield Heading("Whether the methods agree", 2)
    if len(verdict.fits) > 1:
        yield from difference_tables(verdict)
        yield agreement_table(verdict)
    for term in usual_terms(verdict.setting, ratios=False):
        label = verdict.setting.display(term, verdict.ratios).label
        yield Paragraph(verdict.in_full(term), f"{label}.")
    yield Paragraph(verdict.limits())


def _is_of_same_model(c: ComparisonRecord, curve: SensitivityRecord) -> bool:
    """A curve may follow one of the design's effects, and so have other terms."""
    ours = c.setting
    theirs = curve.setting
    effects = next(iter(c.fits.values())).effects
    if effects and curve.term in effects.quantities.names:
        return ours.formula.split() == theirs.formula.split() and ours.family == theirs.family
    same_outcome = ours.outcome.split() == theirs.outcome.split()
    return same_outcome and ours.terms == theirs.terms and ours.family == theirs.family


def _curve(c: ComparisonRecord, given: str | SensitivityRecord | None) -> SensitivityRecord | None:
    """The curve that ``sensitivity=`` asks for, with the comparison's labels and units."""
    if given is None:
        return None
    if isinstance(given, str):
        given = c.sensitivity(given)
    elif not isinstance(given, SensitivityRecord):
        raise SpecificationError("sensitivity= takes a term, or a finished Sensitivity.")
    elif not _is_of_same_model(c, given):
        raise SpecificationError(
            f"The sensitivity analysis is of another model, '{given.setting.formula}'. Use "
            "c.sensitivity(term)."
        )
    elif not c.setting.has_same_data(given.setting):
        raise SpecificationError(
            "The sensitivity analysis is of other rows or values, or has another event or weights. "
            "Use c.sensitivity(term)."
        )
    curve = copy(given)
    curve.setting = replace(given.setting, words=c.setting.words)
    return curve
