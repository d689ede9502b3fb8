"""The report of a sensitivity analysis."""

from bayesmiss.records.sensitivity import SensitivityRecord
from bayesmiss.report.contents import common
from bayesmiss.report.document import (
    Block,
    Bullets,
    Document,
    Heading,
    Paragraph,
    Picture,
    TextTable,
)
from bayesmiss.report.plots.sensitivity import sensitivity_plot
from bayesmiss.report.summaries import sensitivity as text


def document(
    result: SensitivityRecord,
    *,
    exponentiate: bool = False,
    reasons: str | None = None,
    title: str | None = None,
) -> Document:
    setting = result.setting
    code = code_of(result, standalone=True)
    blocks = [Heading("How far from missing at random?"), *section(result, exponentiate)]
    blocks += common.data_section(setting, reasons)
    blocks += common.reproduction(setting.versions, seed_of(result), code)
    return Document(
        title or "Sensitivity to departures from missing at random",
        common.subtitle(setting, exponentiate),
        blocks,
    )


def section(result: SensitivityRecord, ratios: bool) -> list[Block]:
    shown, grid = result.shown(ratios), len(result.question.groups) == 2
    caption = (
        "The estimate at each pair of deltas."
        if grid
        else "The estimate and its 95% interval at each delta."
    )
    opening, findings, table, warnings = brief(shown)
    return [
        opening,
        findings,
        Picture(caption, sensitivity_plot(shown)),
        table,
        warnings,
        Paragraph(" ".join(result.notes), "Models used."),
    ]


def brief(result: SensitivityRecord) -> list[Block]:
    table = TextTable(
        "The curve, with what each delta implies of the missing values.", text.curve_rows(result)
    )
    if len(result.question.groups) == 2:
        table = TextTable(f"{text.grid_caption(result)}.", text.grid_rows(result))
    warnings = Bullets([f"Warning: {sentence}" for sentence in result.warnings])
    return [Paragraph(text.definition(result)), Bullets(text.findings(result)), table, warnings]


def seed_of(result: SensitivityRecord) -> object:
    return {**result.setting.call.keywords, **result.question.keywords}.get("seed", 0)


def code_of(result: SensitivityRecord, *, standalone: bool) -> str:
    call, question = result.setting.call.detached(), result.question
    if not call.specs:
        keywords = {"term": result.term, **question.keywords, **call.repeating_keywords}
        return common.call_code("s = bm.sensitivity", [repr(call.formula), "data"], keywords)
    own = common.call_code("s = c.sensitivity", [repr(result.term)], question.keywords)
    return f"{common.comparison_code(call)}\n{own}" if standalone else own
