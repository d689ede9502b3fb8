"""The report of a comparison, in the order of STROBE's item 12 and of Sterne and others (2009)."""

from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd

from bayesmiss.errors import SpecificationError, listing, suggestion
from bayesmiss.problem.quantities import LEVELS
from bayesmiss.records.comparison import ComparisonRecord
from bayesmiss.records.fit import FitRecord
from bayesmiss.records.sensitivity import SensitivityRecord
from bayesmiss.report import verdict
from bayesmiss.report.contents import common, explanations
from bayesmiss.report.contents import sensitivity as curve_contents
from bayesmiss.report.contents.draft import draft_section
from bayesmiss.report.contents.estimates import agreement_table, difference_tables, estimate_tables
from bayesmiss.report.document import Block, Bullets, Document, Heading, Paragraph, Picture
from bayesmiss.report.plots.curve import curve_plot
from bayesmiss.report.plots.forest import forest_plot
from bayesmiss.report.summaries.estimates import setting_sentences
from bayesmiss.report.summaries.sensitivity import headline
from bayesmiss.report.wording import (
    by_assumption,
    estimate_cells,
    flagged,
    marked,
    own_warnings,
    side,
    status,
)

_DEFAULT_PRIMARY = ("mi", "calibrated_ipw", "mar_mle", "mar_bayes", "complete_case")
_PLOTTED = 2  # terms in each forest plot, so that its type is legible on a page


@dataclass(frozen=True)
class _Story:
    fits: list[FitRecord]  # by assumption
    main: FitRecord
    term: str
    pairs: pd.DataFrame
    ratios: bool


def document(
    c: ComparisonRecord,
    *,
    primary: str | None = None,
    term: str | None = None,
    sensitivity: str | SensitivityRecord | None = None,
    exponentiate: bool = False,
    margin: Mapping[str, float] | None = None,
    bootstrap: int | None = None,
    reasons: str | None = None,
    title: str | None = None,
) -> Document:
    setting, main = c.setting, _primary(c, primary)
    if exponentiate:
        setting.require_ratios()
    curve = _curve(c, sensitivity)
    term = term or (curve.term if curve else _focus(c))
    if term not in setting.terms:
        raise SpecificationError(f"There is no term {term!r}. {suggestion(term, setting.terms)}")
    fits = [fit for group in by_assumption(c.fits.values()).values() for fit in group]
    story = _Story(fits, main, term, c.pairs(margin, bootstrap), exponentiate)
    code = common.comparison_code(setting.call)
    if curve is not None:
        code += "\n" + curve_contents.code_of(curve, standalone=False)
    asked = {
        "primary": main.method,
        "term": term,
        "exponentiate": exponentiate,
        "margin": margin,
        "bootstrap": bootstrap,
    }
    asked = {key: value for key, value in asked.items() if value}
    code += "\n" + common.call_code(
        "c.report", ["'report.html'", *(["sensitivity=s"] if curve is not None else [])], asked
    )
    none = Paragraph(
        "No sensitivity curve was computed, so how far from missing at random the data must be "
        "to change the conclusion is not known."
    )
    blocks = [
        *_summary(story, curve, chosen=primary is not None),
        *common.data_section(setting, reasons),
        *_methods(story, c.skipped),
        *_results(story, c, margin),
        Heading("How far from missing at random?"),
        *([none] if curve is None else curve_contents.section(curve, exponentiate)),
        *common.checks_section(fits),
        *draft_section(fits, main, curve),
        *common.reproduction(setting.versions, setting.call.keywords.get("seed", 0), code),
    ]
    return Document(
        title or "Missing data: does the conclusion depend on the assumption?",
        common.subtitle(setting, exponentiate),
        blocks,
    )


def brief(c: ComparisonRecord) -> list[Block]:
    fits = [fit for group in by_assumption(c.fits.values()).values() for fit in group]
    first, *rest = setting_sentences(c.setting, fits, False)
    story = _Story(fits, fits[0], "", c.pairs(None, None), False)
    warnings = common.grouped({flagged(fit): own_warnings(fit) for fit in fits})
    skipped = common.grouped({label: [f"Skipped. {why}"] for label, why in c.skipped.items()})
    return [
        Paragraph(" ".join(rest), f"{first}."),
        *estimate_tables(fits, False),
        *_verdicts(story, None),
        Bullets([*warnings, *skipped]),
    ]


def _primary(c: ComparisonRecord, label: str | None) -> FitRecord:
    if label is None:
        return min(c.fits.values(), key=_unfitness)
    if label not in c.fits:
        raise SpecificationError(
            f"primary= names {label!r}, which is not among the fits. "
            f"{c.skipped.get(label) or suggestion(label, c.fits)}"
        )
    return c.fits[label]


def _unfitness(fit: FitRecord) -> tuple[int, int]:
    """Any fit with no mark comes before one that has a mark, and a lighter mark before a worse."""
    marks = ["", "see warnings", "weakly identified", "set aside", "biased", "did not converge"]
    order = [*_DEFAULT_PRIMARY, explanations.method_name(fit)]
    return marks.index(status(fit)), order.index(order[-1])


def _curve(c: ComparisonRecord, given: str | SensitivityRecord | None) -> SensitivityRecord | None:
    if isinstance(given, str):
        return c.sensitivity(given)
    if given is not None and not isinstance(given, SensitivityRecord):
        raise SpecificationError("sensitivity= takes a term, or a finished Sensitivity.")
    if given is not None and (
        given.setting.terms,
        given.setting.outcome.split(),
        given.setting.family,
    ) != (c.setting.terms, c.setting.outcome.split(), c.setting.family):
        raise SpecificationError(
            f"The sensitivity analysis is of another model, '{given.setting.formula}'. Use "
            "c.sensitivity(term)."
        )
    if given is not None and not c.setting.has_same_data(given.setting):
        raise SpecificationError(
            "The sensitivity analysis is of other rows or values, or has another event or weights. "
            "Use c.sensitivity(term)."
        )
    return given


def _focus(c: ComparisonRecord) -> str:
    """The missing covariate's term if there is one, and otherwise the first slope or difference."""
    if not (quantities := c.setting.quantities).are_coefficients:
        return min(quantities.names, key=lambda term: quantities.scale_of(term) in LEVELS)
    slopes = [term for term in c.setting.terms if term != "Intercept"] or ["Intercept"]
    own = [
        term
        for name in c.setting.missing
        for term in slopes
        if term == name or f"({name}" in term or term.startswith(f"{name}[")
    ]
    return (own or slopes)[0]


def _summary(story: _Story, curve: SensitivityRecord | None, *, chosen: bool) -> list[Block]:
    main, term, setting = story.main, story.term, story.main.setting
    shown = setting.display(term, story.ratios)
    asked = f"How is {term} related to {setting.outcome}"
    if not setting.quantities.are_coefficients:
        asked = f"What is {shown.label}, for {setting.outcome}"
    question = (
        f"{asked} in the {setting.model_name} {setting.formula}, given "
        "that "
        f"{listing(setting.missing) or 'nothing'} is missing in {main.n_missing / main.nobs:.0%} "
        "of the rows?"
    )
    how = (
        f"{explanations.in_prose(main)}, labelled {flagged(main)}. "
        f"{explanations.in_plain_words(main)}"
    )
    how = how[0].upper() + how[1:]
    if not chosen and status(main):
        how = f"None: every fit has warnings. Until those are dealt with, one stands in. {how}"
    elif not chosen:
        how += " (It was chosen by default, not by the authors.)"
    first = f"The main analysis, {flagged(main)}, gives no estimate."
    if main.converged:
        (cell,) = estimate_cells([main], term, story.ratios, intervals=True)
        mark = " (weakly identified)" if main.weakly_identified else ""
        first = f"In the main analysis{mark}, the {shown.subject} is "
        first += cell.replace("(", "(95% interval ")
        if shown.null is not None:
            low, high = shown(main.conf_int().loc[term])
            first += f", which is {side(low, high, shown.null)}"
        first += "."
    fits, pairs = verdict.with_marks(story.fits, story.pairs)
    own = pairs.query("term == @term")
    second = verdict.conclusion(fits, term, story.ratios)
    if verdict.is_unanimous(fits, term, story.ratios) and main.converged:
        second = "That conclusion is the same under every assumption that was fitted."
    third = verdict.in_one_sentence(fits, own) + (f"; {headline(curve)}." if curve else ".")
    return [
        Heading("The question and the finding"),
        Paragraph(f"{question} {setting.quantities.description}".strip(), "Question."),
        Paragraph(how, "Main analysis."),
        Paragraph(" ".join([first, second, third, *verdict.set_aside(story.fits)]), "Finding."),
    ]


def _methods(story: _Story, skipped: Mapping[str, str]) -> list[Block]:
    blocks: list[Block] = [Heading("The methods and what they assume")]
    main = story.main
    firsts: dict[str, str] = {}
    for assumption, group in by_assumption(story.fits).items():
        said = dict.fromkeys(explanations.in_plain_words(fit) for fit in group)
        blocks += [Heading(explanations.SHORT[assumption], 2), *(Paragraph(each) for each in said)]
        items = []
        for fit in group:
            change = "It replaces the main analysis's assumption with this one."
            if fit is main:
                change = "This is the main analysis."
            elif assumption == main.assumption:
                alike = explanations.method_name(fit) == explanations.method_name(main)
                change = (
                    "It keeps the main analysis's assumption, and changes only "
                    f"{'its options' if alike else 'the estimator'}."
                )
            own = explanations.keywords_of(fit)
            options = common.arguments(
                {k: v for k, v in own.items() if not k.endswith("model") and k != "mechanism"}
            )
            notes = [item for item in fit.estimate.findings.items if item.severity == "note"]
            models = [note.text for note in notes if note.kind not in ("implied", "model")]
            if working := "; ".join(note.sentence for note in notes if note.kind == "model"):
                first = firsts.setdefault(working, flagged(fit))
                same = f"Working models: those of {first}."
                models.insert(0, f"Working models: {working}." if first == flagged(fit) else same)
            items.append(
                " ".join(
                    [
                        f"{marked(fit)}: {explanations.in_prose(fit)}.",
                        change,
                        *([f"Options: {', '.join(options)}."] if options else []),
                        *models,
                    ]
                )
            )
        blocks.append(Bullets(items))
    if skipped and not main.setting.call.by_default:
        blocks += [
            Heading("Not fitted", 2),
            Bullets(common.grouped({k: [why] for k, why in skipped.items()})),
        ]
    return blocks


def _results(story: _Story, c: ComparisonRecord, margin: Mapping[str, float] | None) -> list[Block]:
    terms = [story.term, *(t for t in c.setting.terms if t not in (story.term, "Intercept"))]
    caption = (
        "Estimates and 95% intervals, by assumption. An open marker means that the fit has "
        "warnings."
    )
    blocks: list[Block] = [
        Heading("The estimates, and whether they agree"),
        *estimate_tables(story.fits, story.ratios),
    ]
    if c.setting.quantities.curve:
        blocks.append(Picture("Each method's curve, with 95% intervals.", curve_plot(story.fits)))
        terms = [story.term]
    for first in range(0, min(len(terms), 6 * _PLOTTED), 3 if len(terms) == 3 else _PLOTTED):
        chosen = terms if len(terms) == 3 else terms[first : first + _PLOTTED]
        blocks.append(Picture(caption, forest_plot(list(c.fits.values()), chosen, story.ratios)))
    if len(story.fits) > 1:
        blocks += difference_tables(story.fits, story.main, story.pairs, story.ratios)
        blocks.append(agreement_table(story.fits, story.pairs, story.term, margin))
    return [*blocks, Heading("Does the conclusion hold?", 2), *_verdicts(story, margin)]


def _verdicts(story: _Story, margin: Mapping[str, float] | None) -> list[Block]:
    found = verdict.Verdict.of(story.fits, story.pairs, margin, story.ratios, marks=True)
    blocks: list[Block] = [Paragraph(said) for said in found.opening]
    blocks += [
        Paragraph(" ".join(said), f"{story.main.setting.display(term, story.ratios).label}.")
        for term, said in found.by_term.items()
    ]
    if found.closing:
        blocks.append(Paragraph(" ".join(found.closing)))
    return blocks
