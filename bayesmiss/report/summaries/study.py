"""A simulation study in words and tables."""

import pandas as pd

from bayesmiss.errors import SpecificationError, listing, significant, suggestion
from bayesmiss.records.study import StudyRecord
from bayesmiss.report.formats.terminal import aligned, join, section, wrapped
from bayesmiss.report.wording import rounded

KEY = (
    "Monte Carlo errors are in brackets. The model SE is the root of the mean variance. Coverage "
    "is of 95% CIs. The last column counts the "
    "fits that failed, and those that converged with a warning."
)


def study_summary(study: StudyRecord) -> str:
    tables = [[title, *aligned(rows)] for title, rows in study_tables(study)]
    return join(
        [*wrapped(introduction(study)), *wrapped(KEY, "", "")],
        *tables,
        section("Notes", study.plan.notes),
        section("Warnings", study.warnings),
        ["Verdict", *(line for said in findings(study) for line in wrapped(said, "  ", "    "))],
    )


def introduction(study: StudyRecord) -> str:
    plan, count = study.plan, study.estimates["replicate"].nunique()
    return f"Simulation of {plan.name}: {plan.formula}. {count:,} replicates, seed {plan.seed}."


def focus(study: StudyRecord, term: str | None) -> str:
    """By default, the first slope that has a truth."""
    terms = list(study.estimates["term"].unique())
    if term is not None and term not in terms:
        raise SpecificationError(f"There is no term {term!r}. {suggestion(term, terms)}")
    return term or min(terms, key=lambda each: (each not in study.plan.truth, each == "Intercept"))


def study_tables(study: StudyRecord, only: str | None = None) -> list[tuple[str, list[list[str]]]]:
    found = []
    for (n, term), own in study.tidy().groupby(["n", "term"], sort=False):
        if only not in (None, term):
            continue
        rows = [["", "bias", "SD", "model SE", "RMSE", "coverage, %", "failed/warned"]]
        precision = 3 * own["bias_mcse"].min()
        for row in own.to_dict("records"):
            cells = [
                _cell(row[k], row[f"{k}_mcse"], precision)
                for k in ("bias", "sd", "model_se", "rmse")
            ]
            cells.append(_cell(100 * row["coverage"], 100 * row["coverage_mcse"], 1))
            rows.append([row["method"], *cells, f"{row['failures']}/{row['warned']}"])
        truth = own["truth"].iloc[0]
        stated = "not given" if pd.isna(truth) else significant(truth)
        found.append((f"{term} (truth {stated}), n = {n:,}", rows))
    return found


def findings(study: StudyRecord) -> list[str]:
    """Which methods are biased or miscover, by more than three Monte Carlo errors."""
    table = study.tidy().dropna(subset="bias_mcse")
    sizes_by_finding: dict[str, list[str]] = {}
    count = study.estimates["replicate"].nunique() - table["failures"]
    table["off"] = (table["coverage"] - 0.95).abs() > (3 * (0.95 * 0.05 / count) ** 0.5).clip(
        lower=0.02
    )
    table["biased"] = table["bias"].abs() > pd.concat(
        [3 * table["bias_mcse"], table["sd"] / 4], axis=1
    ).max(axis=1)
    for n, own in table[table["truth"].notna()].groupby("n"):
        flags = own.groupby("method", sort=False)[["biased", "off"]].any()
        kinds = {
            "No clear bias or miscoverage": ~flags.any(axis=1),
            "Biased by over a quarter of an SD": flags["biased"],
            "Coverage clearly away from 95%": flags["off"],
        }
        found = [
            f"{what}: {listing(flags.index[mask], most=30)}."
            for what, mask in kinds.items()
            if mask.any()
        ]
        sizes_by_finding.setdefault(" ".join(found), []).append(f"{n:,}")
    said = [f"At n = {listing(sizes)}. {finding}" for finding, sizes in sizes_by_finding.items()]
    return said or ["Too few fits converged to measure anything."]


def _cell(value: float, error: float, precision: float) -> str:
    return "-" if pd.isna(value) else f"{rounded(value, precision)} ({rounded(error, precision)})"
