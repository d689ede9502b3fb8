"""The report of one fit."""

from bayesmiss.records.fit import FitRecord
from bayesmiss.report.contents import common, explanations
from bayesmiss.report.document import (
    Block,
    Bullets,
    Document,
    Heading,
    Paragraph,
    Picture,
    TextTable,
)
from bayesmiss.report.plots.forest import estimates_plot
from bayesmiss.report.summaries.estimates import fit_rows, setting_sentences
from bayesmiss.report.wording import marked


def document(
    fit: FitRecord,
    *,
    exponentiate: bool = False,
    reasons: str | None = None,
    title: str | None = None,
) -> Document:
    setting, call = fit.setting, fit.setting.call.detached()
    if setting.is_pooled:
        pooled: list[Block] = [
            Heading("The pooled estimates"),
            _table(fit, exponentiate),
            brief(fit)[-1],
        ]
        return Document(title or "Multiple imputation", setting.formula, pooled)
    said = f"The model was fitted by {explanations.cited(fit)}."
    first = [repr(setting.formula), "data"]
    first += [
        f"method={code}"
        for code in common.methods_code(
            [(s.name, s.label, s.keywords) for s in call.specs if s.label == fit.method]
        )
    ]
    # A fit from a comparison has the rows of all its methods, so only that call repeats it.
    code = common.call_code("fit = bm.fit", first, call.repeating_keywords)
    if len(call.specs) != 1:
        code = (
            f"{common.comparison_code(call)}\nfit = c[{fit.method!r}]"
            if len(first) > 2
            else "# This is the posterior of a sensitivity analysis, whose report has the call."
        )
    blocks: list[Block] = [Heading("The method and its estimates"), Paragraph(said)]
    blocks += [
        Paragraph(explanations.in_plain_words(fit), "It assumes:"),
        _table(fit, exponentiate),
    ]
    if fit.converged:
        blocks.append(
            Picture(
                "The estimates and their 95% intervals.", estimates_plot([fit], None, exponentiate)
            )
        )
    blocks += [
        Bullets(fit.notes),
        *common.data_section(setting, reasons),
        *common.checks_section([fit]),
    ]
    blocks += [Heading("Sources"), Bullets(explanations.references([said]))]
    blocks += common.reproduction(setting.versions, call.keywords.get("seed", 0), code)
    return Document(
        title or "Regression with missing data", common.subtitle(setting, exponentiate), blocks
    )


def brief(fit: FitRecord) -> list[Block]:
    first, *rest = setting_sentences(fit.setting, [fit], False)
    own = [f"Warning: {sentence}" for sentence in fit.warnings if sentence not in rest]
    return [Paragraph(" ".join(rest), f"{first}."), _table(fit, False), Bullets([*own, *fit.notes])]


def _table(fit: FitRecord, ratios: bool) -> TextTable:
    return TextTable(f"Estimates by {marked(fit)}.", fit_rows(fit, ratios))
