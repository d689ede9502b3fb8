"""The report of a simulation study."""

from bayesmiss.fitting.defaults import Defaults
from bayesmiss.records.study import StudyRecord
from bayesmiss.report.contents import common
from bayesmiss.report.contents.sources import references
from bayesmiss.report.document import (
    Block,
    Bullets,
    Document,
    Heading,
    Paragraph,
    Picture,
    TextTable,
)
from bayesmiss.report.plots.study import study_plot
from bayesmiss.report.summaries import study as text
from bayesmiss.report.summaries.glances import study_glance


def document(study: StudyRecord, *, title: str | None = None) -> Document:
    plan, estimates = study.plan, study.estimates
    tables = [
        TextTable(f"{caption}, with Monte Carlo errors in brackets.", rows)
        for caption, rows in text.study_tables(study)
    ]
    said = f"{text.KEY} Measures and their errors follow Morris, White and Crowther, 2019."
    restored = Defaults.recorded(plan.defaults).to_restore
    entries = common.methods_code(
        [
            (name, label, {k: v for k, v in restored.items() if _takes(name, k)} | own)
            for label, (name, own) in plan.methods.items()
        ]
    )
    run = {
        "n": estimates["n"].unique().tolist(),
        "replicates": int(estimates["replicate"].nunique()),
        "seed": plan.seed,
    }
    scenario = common.literal(plan.name) if plan.is_built_in else "scenario"
    methods = "\n        ".join(["methods=[", *(f"{entry}," for entry in entries)]) + "\n    ]"
    blocks: list[Block] = [
        Heading("Findings"),
        Paragraph(text.introduction(study)),
        Bullets(text.findings(study)),
        Bullets([f"Warning: {sentence}" for sentence in study.warnings]),
        Bullets(plan.notes),
    ]
    blocks += [
        Picture(
            "Each method's estimates, and the coverage of its 95% CIs.",
            study_plot(study, None),
        )
    ]
    blocks += [
        Heading("Measures"),
        Paragraph(said),
        *tables,
        Heading("Sources"),
        Bullets(references([said])),
    ]
    blocks += common.reproduction(
        plan.versions, plan.seed, common.call_code("study = bm.simulate", [scenario, methods], run)
    )
    return Document(title or "Simulation study", plan.formula, blocks)


def _takes(method: str, keyword: str) -> bool:
    return keyword == "cov_type" or (method, keyword) == ("mi", "engine")


def brief(study: StudyRecord) -> list[Block]:
    return study_glance(study, None).blocks()
