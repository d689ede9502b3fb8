"""Bringing the content of an older format up to today's."""

import re
from typing import Any

import numpy as np
import pandas as pd

from bayesmiss.data.profile import GROUP_COLUMNS
from bayesmiss.data.rows import names_columns
from bayesmiss.fitting.registry import BUILT_IN
from bayesmiss.formulas.names import quote_names
from bayesmiss.formulas.survival import parse_model
from bayesmiss.formulas.terms import without_bare_powers
from bayesmiss.problem.quantities import Quantities
from bayesmiss.request.keywords import parsed


def migrated(version: int, kind: str, content: dict[str, Any]) -> dict[str, Any]:
    if version == 1:
        _from_format_1(kind, content)
    if version <= 2:
        _from_format_2(kind, content)
    if version <= 3:
        _from_format_3(kind, content)
    return content


def _holders(kind: str, content: dict[str, Any]) -> list[dict[str, Any]]:
    """The parts that may have a setting, findings or an estimate."""
    if kind == "Comparison":
        return list(content["fits"])
    return [content, content["posterior"]] if content.get("posterior") else [content]


def _from_format_3(kind: str, content: dict[str, Any]) -> None:
    """Format 3 always held the rows, and had other defaults for them and for the comparator."""
    for holder in _holders(kind, content):
        holder["arm_differences"] = None
        if not (setting := holder.get("setting")):
            continue
        setting |= {"primary": None, "typical": {}, "notes": ()}
        # Those releases took the data as they stood, and so must a call that repeats theirs.
        setting["keywords"]["as_is"] = True
        _drop_bare_powers(setting)
        _name_the_event(setting)
        setting["n"] = len(setting["index"])
        setting["rows"] = {key: setting[key] for key in ("index", "positions", "cluster", "strata")}
        setting["rows"]["subjects"] = setting["visits"] and setting["visits"].pop("subjects")
        if visits := setting["visits"]:
            visits |= {"comparator": None, "arm_candidates": ()}
            visits["n_subjects"] = len(setting["rows"]["subjects"])
            _name_the_arm(setting["keywords"], visits)
        elif setting["n_dropped"] or len(setting["missing"]) > 1:
            _name_the_incomplete_columns(setting)


def _drop_bare_powers(setting: dict[str, Any]) -> None:
    """``x^2`` outside a function was fitted as ``x``, and is now refused."""
    columns = list(setting["profile"]["counts"]["column"])

    def as_fitted(text: Any) -> Any:
        if isinstance(text, list):
            return list(map(as_fitted, text))
        if type(text) is not str:
            return text
        quoted = quote_names(text, columns)
        fitted = without_bare_powers(quoted)
        return text if fitted == quoted else fitted

    setting["formula"] = as_fitted(setting["formula"])
    for keywords in (setting["keywords"], *(own for _, _, own in setting["methods"])):
        for name in keywords:
            if name.endswith("_model") or name in ("mechanism", "selection_equation"):
                keywords[name] = as_fitted(keywords[name])


def _name_the_event(setting: dict[str, Any]) -> None:
    """It may have been a guess, and only a sentence recorded it."""
    setting |= {"event": None, "non_event": None}
    for fact in setting["facts"]:
        if match := re.fullmatch(r"Event: .*? = (.*), against (.*)\.", fact, re.DOTALL):
            setting["event"], setting["non_event"] = match.groups()
            is_whole = re.fullmatch(r"0|-?[1-9]\d*", match[1])
            if setting["keywords"].get("event") is None:
                setting["keywords"]["event"] = int(match[1]) if is_whole else match[1]


def _name_the_arm(keywords: dict[str, Any], visits: dict[str, Any]) -> None:
    """Its first level was the comparator, whatever the levels were called."""
    if visits["arm"] is not None and "estimand" in keywords:
        keywords["arm"] = {visits["arm"]: visits["attendance"]["arm"].iloc[0]}


def _name_the_incomplete_columns(setting: dict[str, Any]) -> None:
    """Every method lost the rows that lacked another column, as it does if these are named."""
    keywords = setting["keywords"]
    if not names_columns(parsed("incomplete", keywords)):
        columns = list(setting["profile"]["counts"]["column"])
        outcome = parse_model(
            quote_names(setting["formula"], columns), checked=False
        ).response.columns
        keywords["incomplete"] = list(setting["missing"] or outcome)
    if any(name not in BUILT_IN for name, _, _ in setting["methods"]):
        keywords["auxiliary_gaps"] = "drop"


def _from_format_2(kind: str, content: dict[str, Any]) -> None:
    """Format 2 had no trials, no labels, and only the means of Table 1."""
    for holder in _holders(kind, content):
        holder["satterthwaite"] = None
        if setting := holder.get("setting"):
            setting |= {"visits": None, "words": {"labels": {}, "per": {}}}
            setting["profile"]["groups"] = _groups(setting["profile"])
    if kind == "Description":
        content["profile"]["groups"] = _groups(content["profile"])
        content["labels"] = {}


def _groups(profile: dict[str, Any]) -> pd.DataFrame:
    rows, columns = [], set(profile["counts"]["column"])
    for row in profile["contrast"].itertuples():
        name, _, level = (
            (row.variable, "", "") if row.variable in columns else row.variable.partition(" = ")
        )
        means = [np.nan, row.complete, np.nan, np.nan, row.incomplete, np.nan]
        rows.append([name, level, bool(level), *means])
    return pd.DataFrame(rows, columns=GROUP_COLUMNS)


def _from_format_1(kind: str, content: dict[str, Any]) -> None:
    """Format 1 had the first release's defaults without saying so, and findings as sentences."""
    holders = _holders(kind, content)
    if kind == "Sensitivity":
        question = content["question"]
        question["method"] = "mi" if question["kind"] == "shift" else "selection_mle"
        if question["kind"] == "selection":
            question["keywords"]["method"] = "selection_mle"
    for holder in holders:
        if "findings" in holder:
            holder["findings"]["items"] = _as_records(holder["findings"])
        if "estimate" in holder:
            holder["pooled"] = None
    if kind == "Study":
        content["plan"]["defaults"] = {}
    for setting in filter(None, (holder.get("setting") for holder in holders)):
        setting["defaults"], setting["strata"] = {}, None
        setting["quantities"] = vars(Quantities.from_names(setting["terms"]))
        if kind == "Comparison" and setting["by_default"]:
            _name_the_methods(setting, [fit["method"] for fit in holders])


def _name_the_methods(setting: dict[str, Any], fitted: list[str]) -> None:
    """Today's default comparison has more, so the call that repeats this one must list its own."""
    taken = {option for name in fitted for option in BUILT_IN[name].all_options}
    others = set(setting["keywords"]) - taken
    setting["by_default"] = False
    setting["methods"] = [
        [name, label, own]
        for name, label, own in setting["methods"]
        if label in fitted or others.intersection(BUILT_IN[name].all_options)
    ]


def _as_records(findings: dict[str, Any]) -> list[list[str]]:
    """Each as its kind, its severity and its sentence."""
    items = [["setup", "warning", sentence] for sentence in findings["warnings"]]
    if findings["weak"]:
        # The mark was on the fit as a whole, and never without a warning.
        items[0][1] = "weak"
    for sentence in findings["notes"]:
        if sentence.startswith("Model: "):
            items.append(["model", "note", sentence.removeprefix("Model: ").removesuffix(".")])
        else:
            items.append(
                ["implied" if sentence.startswith("Implied") else "setup", "note", sentence]
            )
    return items
