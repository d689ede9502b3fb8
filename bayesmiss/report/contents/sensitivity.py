"""The report of a sensitivity analysis."""

from bayesmiss.comparison.sensitivity_result import Sensitivity
from bayesmiss.report import sensitivity_text as text
from bayesmiss.report.contents import common
from bayesmiss.report.document import Block, Bullets, Document, Heading, Paragraph, Picture, Table


def document(
    result: Sensitivity,
    *,
    exponentiate: bool = False,
    reasons: str | None = None,
    title: str | None = None,
) -> Document:
    setting = result._setting
    code = code_of(result, standalone=True)
    blocks = [Heading("How far from missing at random?"), *section(result, exponentiate)]
    blocks += common.data_section(setting, reasons)
    blocks += common.reproduction(setting.versions, seed_of(result), code)
    return Document(
        title or "Sensitivity to departures from missing at random",
        common.subtitle(setting, exponentiate),
        blocks,
    )


def section(result: Sensitivity, ratios: bool) -> list[Block]:
    shown, grid = result._shown(ratios), len(result._question.groups) == 2
    caption = (
        "The estimate at each pair of deltas."
        if grid
        else "The estimate and its 95% interval at each delta."
    )
    opening, findings, table, warnings = brief(shown)
    return [
        opening,
        findings,
        Picture(caption, shown.plot()),
        table,
        warnings,
        Paragraph(" ".join(result.notes), "Models used."),
    ]


def brief(result: Sensitivity) -> list[Block]:
    table = Table(
        "The curve, with what each delta implies of the missing values.", text.curve_rows(result)
    )
    if len(result._question.groups) == 2:
        table = Table(f"{text.grid_caption(result)}.", text.grid_rows(result))
    warnings = Bullets([f"Warning: {sentence}" for sentence in result.warnings])
    return [Paragraph(text.definition(result)), Bullets(text.findings(result)), table, warnings]


def seed_of(result: Sensitivity) -> object:
    return {**result._setting.call.keywords, **result._question.keywords}.get("seed", 0)


def code_of(result: Sensitivity, *, standalone: bool) -> str:
    call, question = result._setting.call.detached(), result._question
    if not call.specs:
        keywords = {"term": result.term, **question.keywords, **call.repeating_keywords}
        return common.call_code("s = bm.sensitivity", [repr(call.formula), "data"], keywords)
    own = common.call_code("s = c.sensitivity", [repr(result.term)], question.keywords)
    return f"{common.comparison_code(call)}\n{own}" if standalone else own
