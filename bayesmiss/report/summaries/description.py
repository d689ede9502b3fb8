"""A description of the gaps, in words and tables."""

from collections.abc import Mapping

import pandas as pd

from bayesmiss.data.profile import Profile
from bayesmiss.errors import listing
from bayesmiss.records.description import DescriptionRecord
from bayesmiss.report.formats.terminal import aligned, join, section, wrapped
from bayesmiss.report.summaries.estimates import heading, shared
from bayesmiss.report.tables.attendance import attendance_table
from bayesmiss.report.tables.table_one import table_one_of
from bayesmiss.report.wording import p_cell

MOST_PATTERNS = 12
INSTRUMENTS = (
    "Candidate instruments: how well each column predicts the missing variable beyond the "
    "covariates. No data can show that it has no bearing of its own on being observed."
)


def description_summary(result: DescriptionRecord) -> str:
    profile, setting = result.profile, result.setting
    sections = [[f"{profile.patterns['rows'].sum():,} rows, {len(profile.counts)} columns."]]
    if setting is not None:
        sections = [heading(setting, [], False)]
    if profile.counts["missing"].any():
        sections += [
            aligned(count_rows(profile, result.labels)),
            aligned(pattern_rows(profile, result.labels)),
        ]
    else:
        sections.append(["Nothing is missing."])
    if setting is not None and setting.visits is not None:
        sections.append(aligned(attendance_table(setting).rows))
    if profile.counts["missing"].any():
        table = table_one_of(result)
        sections.append([*wrapped(table.caption, "", ""), *aligned(table.rows)])
    if result.methods is not None:
        sections.append(section("Methods", method_items(result.methods)))
    if result.instruments is not None and len(result.instruments):
        sections.append([*wrapped(INSTRUMENTS), *aligned(instrument_rows(result.instruments))])
    shown = setting.warnings if setting else []
    return join(*sections, section("Warnings", [s for s in result.warnings if s not in shown]))


def count_rows(profile: Profile, labels: Mapping[str, str]) -> list[list[str]]:
    counts = profile.counts.sort_values("missing", ascending=False, kind="stable")
    rows = [
        [labels.get(r.column, r.column), f"{r.missing:,}", f"{r.share:.1%}"]
        for r in counts.itertuples()
        if r.missing
    ]
    if len(rows) < len(counts):
        rows.append(["the others", "0", "0.0%"])
    return [["Column", "missing", "share"], *rows]


def pattern_rows(profile: Profile, labels: Mapping[str, str]) -> list[list[str]]:
    shown, rest = profile.patterns.iloc[:MOST_PATTERNS], profile.patterns.iloc[MOST_PATTERNS:]
    rows = [
        (
            listing((labels.get(name, name) for name in r.missing), most=5) or "nothing",
            r.rows,
            r.share,
        )
        for r in shown.itertuples()
    ]
    if len(rest):
        rows.append((f"{len(rest)} rarer pattern(s)", rest["rows"].sum(), rest["share"].sum()))
    return [["Missing together", "rows", "share"], *([a, f"{b:,}", f"{c:.1%}"] for a, b, c in rows)]


def method_items(methods: pd.DataFrame) -> list[str]:
    plain = methods[methods["applies"] & (methods["reason"] == "")]
    others = [
        (r.method, f"{'Applies, but is no default' if r.applies else 'Does not apply'}. {r.reason}")
        for r in methods.itertuples()
        if r.reason
    ]
    return [f"These apply: {listing(plain['method'], most=40)}.", *shared(others)]


def instrument_rows(instruments: pd.DataFrame) -> list[list[str]]:
    return [["", "missing", "partial r", "statistic", "strength", "predicts the outcome, p"]] + [
        [
            *(r.column, f"{r.missing:,}", f"{r.partial_r:.2f}", f"{r.strength:.1f}"),
            *(
                "strong" if r.strong else "weak",
                "in the formula" if r.in_formula else p_cell(r.p_outcome),
            ),
        ]
        for r in instruments.head(MOST_PATTERNS).itertuples()
    ]
