"""Findings as plain content."""

from dataclasses import astuple, replace
from typing import Any

from bayesmiss.problem.findings import Finding, Findings, Kind


def findings_content(findings: Findings) -> dict[str, Any]:
    items = [list(astuple(item)) for item in findings.items]
    return {"items": items, "diagnostics": findings.diagnostics}


def findings_from(content: dict[str, Any]) -> Findings:
    if "items" in content:
        return Findings([Finding(*item) for item in content["items"]], content["diagnostics"])
    return Findings(_from_sentences(content), content["diagnostics"])


def _from_sentences(content: dict[str, Any]) -> list[Finding]:
    """An older file has the sentences alone, and marks on the fit as a whole."""
    items = [Finding("setup", "warning", sentence) for sentence in content["warnings"]]
    # Neither mark was ever set without a warning. Which warning it was is not known.
    if content.get("set_aside"):
        items[0] = replace(items[0], severity="rejected")
    if content["weak"]:
        items[-1] = replace(items[-1], severity="weak")
    for sentence in content["notes"]:
        if sentence.startswith("Model: "):
            items.append(Finding("model", "note", sentence.removeprefix("Model: ")[:-1]))
        else:
            kind: Kind = "implied" if sentence.startswith("Implied") else "setup"
            items.append(Finding(kind, "note", sentence))
    return items
