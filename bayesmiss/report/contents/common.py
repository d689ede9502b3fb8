"""Sections that the reports of several kinds of result share."""

import keyword
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bayesmiss.data.profile import Profile
from bayesmiss.errors import listing, significant
from bayesmiss.fitting.call import Call, Unsaved
from bayesmiss.records.fit import FitRecord
from bayesmiss.records.setting import Setting
from bayesmiss.report.document import (
    Block,
    Bullets,
    Code,
    Heading,
    Paragraph,
    Picture,
    TextTable,
)
from bayesmiss.report.names import flagged, name_of
from bayesmiss.report.plots.imputed import imputed_plot, trace_plot
from bayesmiss.report.plots.patterns import pattern_plot
from bayesmiss.report.summaries import description
from bayesmiss.report.summaries.estimates import setting_sentences, title_line
from bayesmiss.report.tables.table_one import table_one
from bayesmiss.report.wording import own_warnings

_FIGURES = {
    "r_hat": "R-hat {:.3f}",
    "ess_bulk": "effective draws {:.0f}",
    "divergences": "divergences {:.0f}",
    "missing_information": "missing information up to {:.0%}",
    "instrument_strength": "instrument's strength {:.0f}",
    "surrogate_strength": "surrogate's strength {:.0f}",
    "exclusion_strength": "exclusion's strength {:.0f}",
    "largest_weight": "largest weight {:.1f} times the mean",
}


def data_appendix(setting: Setting, ratios: bool) -> list[Block]:
    said = [f"The model is {title_line(setting, ratios)}.", *setting.facts]
    said += [setting.quantities.description, *setting_sentences(setting, [], ratios)[1:2]]
    return [
        Heading("The model and the data", 2),
        Paragraph(" ".join(filter(None, said))),
        Bullets([*setting.warnings, *setting.call.notes]),
        *profile_blocks(setting.profile, setting.words.labels, setting),
    ]


def profile_blocks(
    profile: Profile, labels: Mapping[str, str], setting: Setting | None, *, pictures: bool = True
) -> list[Block]:
    incomplete = len(profile.incomplete)
    if not incomplete:
        return [Paragraph("Nothing is missing.")]
    blocks: list[Block] = [table_one(profile, labels, setting)]
    if incomplete > 1 and pictures:
        blocks.append(Picture("The commonest patterns of gaps.", pattern_plot(profile, labels)))
    elif incomplete > 1:
        blocks.append(TextTable("Patterns of gaps.", description.pattern_rows(profile, labels)))
    return blocks


def checks_section(fits: Sequence[FitRecord]) -> list[Block]:
    rows = [["Method", "Converged", "Identification", "Figures"]]
    for fit in fits:
        values = {key: fit.diagnostics[key] for key in _FIGURES if key in fit.diagnostics}
        figures = (
            _FIGURES[key].format(
                (max if "information" in key else min)(v.values()) if isinstance(v, Mapping) else v
            )
            for key, v in values.items()
        )
        identified = (
            "WEAK" if fit.weakly_identified else "no weakness found" if fit.converged else "-"
        )
        rows.append(
            [name_of(fit), "yes" if fit.converged else "NO", identified, "; ".join(figures) or "-"]
        )
    blocks: list[Block] = [
        Heading("Checks", 2),
        TextTable("Convergence and identification.", rows, words=4),
    ]
    said = grouped({flagged(fit): own_warnings(fit) for fit in fits})
    blocks.append(Bullets(said or ["No check gave a warning."]))
    implied = [fit for fit in fits if fit.converged and "implied_mean" in fit.diagnostics]
    if implied:
        rows = [["Method", "where missing", "where observed"]]
        rows += [
            [
                flagged(f),
                *(significant(f.diagnostics[k]) for k in ("implied_mean", "observed_mean")),
            ]
            for f in implied
        ]
        caption = (
            f"The {implied[0].diagnostics['implied_quantity']}, as each method imputes it and as "
            "it was observed."
        )
        blocks += [Heading("Imputed against observed values", 2), TextTable(caption, rows)]
    if fit := next((fit for fit in implied if "imputed" in fit.diagnostics), None):  # type: ignore[assignment]
        caption = (
            f"Observed values, and those imputed by {flagged(fit)}. They need not agree, since "
            "incomplete rows differ from the others, but the imputed ones should be plausible."
        )
        blocks.append(Picture(caption, imputed_plot(fit.diagnostics)))
        if "trace" in fit.diagnostics and len(fit.diagnostics["imputed"]) > 1:
            caption = "The chain of imputations. Each trace should wander about one level."
            blocks.append(Picture(caption, trace_plot(fit.diagnostics)))
    return blocks


def grouped(sentences: Mapping[str, Sequence[str]]) -> list[str]:
    """Each sentence once, after the labels that say it."""
    speakers: dict[str, list[str]] = {}
    for label, own in sentences.items():
        for sentence in own:
            speakers.setdefault(sentence, []).append(label)
    return [f"{listing(labels, most=30)}: {sentence}" for sentence, labels in speakers.items()]


def reproduction(versions: Mapping[str, str], seed: Any, code: str) -> list[Block]:
    software = listing((f"{name} {version}" for name, version in versions.items()), most=20)
    return [
        Heading("To reproduce this", 2),
        Paragraph(f"Run with {software}. The seed was {seed}."),
        Code(f"import bayesmiss as bm\n\n{code}"),
    ]


def call_code(start: str, first: Sequence[str], keywords: Mapping[str, Any]) -> str:
    """A call with one argument to a line; ``first`` are written already."""
    return "\n".join(
        [f"{start}(", *(f"    {each}," for each in [*first, *arguments(keywords)]), ")"]
    )


def arguments(keywords: Mapping[str, Any]) -> list[str]:
    return [_argument(key, v) for key, v in keywords.items() if key not in ("progress", "jobs")]


def _argument(name: Any, value: Any) -> str:
    if isinstance(name, str) and name.isidentifier() and not keyword.iskeyword(name):
        return f"{name}={literal(value)}"
    return f"**{literal({name: value})}"


def methods_code(specs: Sequence[Sequence[Any]]) -> list[str]:
    """Entries for ``methods=``, from names, labels and keywords."""
    return [
        literal(name)
        if name == label and not own
        else f"bm.method({', '.join([literal(name), literal(label), *arguments(own)])})"
        for name, label, own in specs
    ]


def comparison_code(call: Call) -> str:
    call, first = call.detached(), [literal(call.formula), "data"]
    if not call.by_default:
        entries = methods_code([(spec.name, spec.label, spec.keywords) for spec in call.specs])
        short = f"methods=[{', '.join(entries)}]"
        first.append(
            short
            if len(short) < 80
            else "\n        ".join(["methods=[", *(f"{e}," for e in entries)]) + "\n    ]"
        )
    if call.primary is not None:
        first.append(f"primary={literal(call.primary)}")
    return call_code("c = bm.compare", first, call.repeating_keywords)


def literal(value: Any) -> str:
    """A value as code. It may come from anyone's file, so none of its text goes unquoted."""
    match value:
        case Unsaved() if re.fullmatch(r"<+[\w ]+>+", value):
            return str(value)
        case np.generic():
            return literal(value.item())
        case float() if not math.isfinite(value):
            return f"float('{value}')"
        case None | str() | int() | float():
            return repr(value)
        case Mapping():
            pairs = (f"{literal(key)}: {literal(each)}" for key, each in value.items())
            return f"{{{', '.join(pairs)}}}"
        case tuple() if len(value) > 1:
            return f"({', '.join(map(literal, value))})"
        case list() | tuple() | np.ndarray():
            return f"[{', '.join(map(literal, value))}]"
    return f"<{type(value).__name__}>"
