"""The report of a sensitivity analysis."""

from copy import copy

from bayesmiss.fitting.call import without_masks
from bayesmiss.records.sensitivity import SensitivityRecord
from bayesmiss.report import curve_words, prose
from bayesmiss.report.contents import body, common
from bayesmiss.report.contents.draft import curve_sentence
from bayesmiss.report.document import (
    APPENDIX,
    Block,
    Bullets,
    Document,
    Heading,
    Paragraph,
    Picture,
)
from bayesmiss.report.plots.sensitivity import sensitivity_plot
from bayesmiss.report.summaries import sensitivity as text
from bayesmiss.report.summaries.glances import curve_glance


def document(
    result: SensitivityRecord,
    *,
    exponentiate: bool | None = None,
    reasons: str | None = None,
    title: str | None = None,
) -> Document:
    setting, curve = result.setting, result.shown(exponentiate)
    estimated = [
        prose.fitted(setting),
        *prose.model_matrix(setting),
        *prose.estimand(setting),
        curve_sentence(curve),
    ]
    blocks = [
        Heading("The finding"),
        Paragraph(text.answer(curve)),
        Paragraph(" ".join(estimated), "What was estimated."),
        *in_body(curve),
        *body.gaps(setting, reasons),
        APPENDIX,
        *common.data_appendix(setting, curve.ratios),
        *in_appendix(curve),
        *common.reproduction(setting.versions, seed_of(result), code_of(result, standalone=True)),
    ]
    title = title or f"Sensitivity to departures from {curve_words.zero(result)}"
    return Document(title, prose.subtitle(setting), blocks)


def in_body(curve: SensitivityRecord) -> list[Block]:
    """``curve`` is as it is shown."""
    what = "pair of deltas" if len(curve.question.groups) == 2 else "delta, with its 95% CI"
    said = [text.definition(curve), f"{text.at_zero(curve)}.", *text.findings(curve, brief=True)]
    if set(curve.warnings) - set(curve.setting.warnings):
        said.append("The appendix has warnings about this curve.")
    alone = copy(curve)
    alone.beside = {}
    return [
        Heading(f"How far from {curve_words.zero(curve)}?"),
        Paragraph(" ".join(said)),
        Picture(f"The {curve.display.subject} at each {what}.", sensitivity_plot(alone)),
    ]


def in_appendix(curve: SensitivityRecord) -> list[Block]:
    return [
        Heading("The curve", 2),
        Paragraph(" ".join(text.findings(curve))),
        text.curve_table(curve),
        Bullets([f"Warning: {s}" for s in curve.warnings if s not in curve.setting.warnings]),
        Paragraph(" ".join(curve.notes), "Models used."),
    ]


def brief(result: SensitivityRecord) -> list[Block]:
    return curve_glance(result.shown(None)).blocks()


def seed_of(result: SensitivityRecord) -> object:
    return {**result.setting.call.keywords, **result.question.keywords}.get("seed", 0)


def code_of(result: SensitivityRecord, *, standalone: bool) -> str:
    call = result.setting.call.detached()
    asked = without_masks(result.question.keywords)
    if not call.specs:
        keywords = {"term": result.term, **asked, **call.repeating_keywords}
        return common.call_code(
            "s = bm.sensitivity", [common.literal(call.formula), "data"], keywords
        )
    own = common.call_code("s = c.sensitivity", [common.literal(result.term)], asked)
    return f"{common.comparison_code(call)}\n{own}" if standalone else own
