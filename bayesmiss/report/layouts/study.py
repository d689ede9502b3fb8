"""The layout of a simulation study."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayesmiss.errors import SpecificationError, listing, significant, suggestion
from bayesmiss.records.study import StudyRecord
from bayesmiss.report.document import (
    BRIEF,
    FULL,
    REPORT,
    Bullets,
    Document,
    Heading,
    Only,
    Paragraph,
    Part,
    Picture,
    TextTable,
)
from bayesmiss.report.layouts import brief, code
from bayesmiss.report.layouts.sources import references
from bayesmiss.report.wording import rounded

_KEY = (
    "Monte Carlo standard errors are in brackets. The model SE is the root of the mean variance. "
    "Coverage is of 95% CIs. The last column counts the fits that failed, and those that "
    "converged with a warning."
)


def document(study: StudyRecord, *, term: str | None = None, title: str | None = None) -> Document:
    plan = study.plan
    table = study.tidy()
    replicates = study.estimates["replicate"].nunique()
    what = (
        f"Simulation of {plan.name}: {plan.formula}. {replicates:,} replicates, seed {plan.seed}."
    )
    parts: list[Part] = [
        Paragraph(f"Verdict: {_verdict(table, replicates)}"),
        Paragraph(f"{what}\n{_KEY}"),
        Only(BRIEF, _tables(table[table["term"] == _focus(study, term)])),
        brief.ending(study.warnings),
        Only(FULL, [Bullets(study.warnings, "Warnings"), Bullets(plan.notes, "Notes")]),
        Only(REPORT, _figure(study, term)),
        Only(FULL, [Heading("Measures"), *_tables(table)]),
        Only(
            REPORT,
            [Bullets(references(["Morris, White and Crowther, 2019"]), "The measures follow")],
        ),
        Only(REPORT, code.of_study(study)),
    ]
    return Document(title or "Simulation study", plan.formula, parts)


def _focus(study: StudyRecord, term: str | None) -> str:
    """By default, the first slope that has a truth."""
    terms = list(study.estimates["term"].unique())
    if term is not None and term not in terms:
        raise SpecificationError(f"There is no term {term!r}. {suggestion(term, terms)}")
    return term or min(terms, key=lambda each: (each not in study.plan.truth, each == "Intercept"))


def _verdict(table: pd.DataFrame, replicates: int) -> str:
    """Which methods are biased or miscover, by more than three Monte Carlo standard errors."""
    table = table.dropna(subset=["bias_mcse", "truth"])
    coverage_error = np.sqrt(0.95 * 0.05 / (replicates - table["failures"]))
    table = table.assign(
        miscovers=(table["coverage"] - 0.95).abs() > np.fmax(3 * coverage_error, 0.02),
        is_biased=table["bias"].abs() > np.fmax(3 * table["bias_mcse"], table["sd"] / 4),
    )
    sizes_by_finding: dict[str, list[str]] = {}
    for n, own in table.groupby("n"):
        flags = own.groupby("method", sort=False)[["is_biased", "miscovers"]].any()
        kinds = {
            "No clear bias or miscoverage": ~flags.any(axis=1),
            "Biased by over a quarter of an SD": flags["is_biased"],
            "Coverage clearly away from 95%": flags["miscovers"],
        }
        finding = " ".join(
            f"{what}: {listing(flags.index[mask], most=30)}."
            for what, mask in kinds.items()
            if mask.any()
        )
        sizes_by_finding.setdefault(finding, []).append(f"{n:,}")
    said = [f"At n = {listing(sizes)}. {finding}" for finding, sizes in sizes_by_finding.items()]
    return " ".join(said) or "Too few fits converged to measure anything."


def _tables(table: pd.DataFrame) -> Iterator[TextTable]:
    for (n, term), own in table.groupby(["n", "term"], sort=False):
        rows = [["", "bias", "SD", "model SE", "RMSE", "coverage, %", "failed/warned"]]
        precision = 3 * own["bias_mcse"].min()
        for row in own.to_dict("records"):
            measures = ("bias", "sd", "model_se", "rmse")
            cells = [_cell(row[name], row[f"{name}_mcse"], precision) for name in measures]
            cells.append(_cell(100 * row["coverage"], 100 * row["coverage_mcse"], 1))
            rows.append([row["method"], *cells, f"{row['failures']}/{row['warned']}"])
        truth = own["truth"].iloc[0]
        stated = "not given" if pd.isna(truth) else significant(truth)
        yield TextTable(f"{term} (truth {stated}), n = {n:,}", rows)


def _cell(value: float, error: float, precision: float) -> str:
    return "-" if pd.isna(value) else f"{rounded(value, precision)} ({rounded(error, precision)})"


def _figure(study: StudyRecord, term: str | None) -> Iterator[Picture]:
    from bayesmiss.report.plots.study import study_plot

    caption = "Each method's estimates, and the coverage of its 95% CIs."
    yield Picture(caption, study_plot(study, term))
