"""The report of one fit."""

from bayesmiss.records.fit import FitRecord
from bayesmiss.report import prose
from bayesmiss.report.contents import appendix, body, common, trial
from bayesmiss.report.contents.draft import methods_section
from bayesmiss.report.document import (
    APPENDIX,
    Block,
    Bullets,
    Document,
    Heading,
    Picture,
    TextTable,
)
from bayesmiss.report.finding import Answer
from bayesmiss.report.names import flagged
from bayesmiss.report.plots.forest import estimates_plot
from bayesmiss.report.summaries.estimates import fit_rows
from bayesmiss.report.summaries.glances import fit_glance


def document(
    fit: FitRecord,
    *,
    term: str | None = None,
    exponentiate: bool | None = None,
    reasons: str | None = None,
    title: str | None = None,
) -> Document:
    setting, answer = fit.setting, Answer.of_fit(fit, term, exponentiate)
    table = TextTable(f"{flagged(fit)}: every term.", fit_rows(fit, answer.ratios, setting.terms))
    if setting.is_pooled:
        pooled: list[Block] = [
            Heading("The pooled estimates"),
            table,
            Bullets([*fit.warnings, *fit.notes]),
        ]
        return Document(title or "Multiple imputation", setting.formula, pooled)
    blocks = [
        *body.finding(answer, None),
        *trial.estimand(answer),
        *body.gaps(setting, reasons),
        *body.estimates(answer, {}),
        *methods_section([fit], fit, None),
        APPENDIX,
        *common.data_appendix(setting, answer.ratios),
        Heading("Every estimate", 2),
        table,
    ]
    if fit.converged:
        figure = estimates_plot([fit], None, answer.ratios)
        blocks.append(Picture("The estimates and their 95% CIs.", figure))
    blocks += [
        *appendix.methods(answer, {}),
        *common.checks_section([fit]),
        *common.reproduction(setting.versions, setting.call.keywords.get("seed", 0), _code(fit)),
    ]
    return Document(title or "Regression with missing data", prose.subtitle(setting), blocks)


def brief(fit: FitRecord) -> list[Block]:
    return fit_glance(Answer.of_fit(fit, None, None)).blocks()


def _code(fit: FitRecord) -> str:
    call = fit.setting.call.detached()
    own = common.methods_code(
        [(s.name, s.label, s.keywords) for s in call.specs if s.label == fit.method]
    )
    if not own:
        return "# This is the posterior of a sensitivity analysis, whose report has the call."
    # A fit from a comparison has the rows of all its methods, so only that call repeats it.
    if len(call.specs) > 1:
        return f"{common.comparison_code(call)}\nfit = c[{common.literal(fit.method)}]"
    first = [common.literal(call.formula), "data", f"method={own[0]}"]
    return common.call_code("fit = bm.fit", first, call.repeating_keywords)
