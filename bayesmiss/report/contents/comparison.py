"""The report of a comparison, which follows STROBE's item 12 and Sterne and others (2009)."""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace

from bayesmiss.errors import SpecificationError
from bayesmiss.records.comparison import ComparisonRecord
from bayesmiss.records.sensitivity import SensitivityRecord
from bayesmiss.report import prose
from bayesmiss.report.contents import appendix, body, common, trial
from bayesmiss.report.contents import sensitivity as curve_contents
from bayesmiss.report.contents.draft import methods_section
from bayesmiss.report.document import APPENDIX, Block, Document, Paragraph
from bayesmiss.report.finding import Answer
from bayesmiss.report.summaries.glances import comparison_glance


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
    setting, curve = c.setting, _curve(c, sensitivity)
    answer = Answer.of(
        c,
        primary=primary,
        term=term or (curve.term if curve else None),
        exponentiate=exponentiate,
        margin=margin,
        bootstrap=bootstrap,
    )
    code = common.comparison_code(setting.call)
    if curve is not None:
        code += "\n" + curve_contents.code_of(curve, standalone=False)
        curve = copy(curve)
        curve.setting = replace(curve.setting, words=setting.words)
        curve = curve.shown(answer.ratios)
    asked = {
        "primary": primary,
        "term": answer.lead.term,
        "exponentiate": exponentiate,
        "margin": margin,
        "bootstrap": bootstrap,
        **{name: dict(own) or None for name, own in vars(setting.words).items()},
    }
    code += "\n" + common.call_code(
        "c.report",
        ["'report.html'", *(["sensitivity=s"] if curve is not None else [])],
        {
            key: value
            for key, value in asked.items()
            if value not in (None, setting.call.keywords.get(key))
        },
    )
    remarks = []
    if primary is None and setting.call.primary is None:
        remarks.append(
            "The main analysis was chosen by the software's default, not by the authors."
        )
    if curve is None:
        remarks.append("No tipping-point analysis was done.")
    blocks = [
        *body.finding(answer, curve if curve and curve.term == answer.lead.term else None),
        *trial.estimand(answer),
        *body.gaps(setting, reasons),
        *body.estimates(answer, c.skipped),
        *(curve_contents.in_body(curve) if curve else []),
        *methods_section(answer.fits, answer.main, curve),
        APPENDIX,
        *([Paragraph(" ".join(remarks))] if remarks else []),
        *common.data_appendix(setting, answer.ratios),
        *appendix.all_estimates(answer),
        *appendix.agreement(answer),
        *appendix.methods(answer, c.skipped),
        *(curve_contents.in_appendix(curve) if curve else []),
        *common.checks_section(answer.fits),
        *common.reproduction(setting.versions, setting.call.keywords.get("seed", 0), code),
    ]
    title = title or "Missing data: does the conclusion depend on the assumption?"
    return Document(title, prose.subtitle(setting), blocks)


def brief(c: ComparisonRecord) -> list[Block]:
    return comparison_glance(Answer.of(c), c.skipped).blocks()


def _is_of_same_model(c: ComparisonRecord, curve: SensitivityRecord) -> bool:
    """A trial's curve may follow a difference between the arms, and so have other terms."""
    ours, theirs = c.setting, curve.setting
    differences = next(iter(c.fits.values())).arm_differences
    if differences and curve.term in differences.quantities.names:
        return ours.formula.split() == theirs.formula.split() and ours.family == theirs.family
    same_outcome = ours.outcome.split() == theirs.outcome.split()
    return same_outcome and ours.terms == theirs.terms and ours.family == theirs.family


def _curve(c: ComparisonRecord, given: str | SensitivityRecord | None) -> SensitivityRecord | None:
    if isinstance(given, str):
        return c.sensitivity(given)
    if given is not None and not isinstance(given, SensitivityRecord):
        raise SpecificationError("sensitivity= takes a term, or a finished Sensitivity.")
    if given is not None and not _is_of_same_model(c, given):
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
