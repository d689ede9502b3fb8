"""The data of a call, with no stray spaces in the columns that it names."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from bayesmiss.data.spaces import named_in, spaces_note, stripped, with_stray_spaces
from bayesmiss.fitting.task import MethodSpec
from bayesmiss.problem.findings import Finding
from bayesmiss.problem.problem import Problem
from bayesmiss.request.keywords import parsed


def without_stray_spaces(
    formula: str, frame: pd.DataFrame, specs: Sequence[MethodSpec], keywords: Mapping[str, Any]
) -> tuple[pd.DataFrame, list[str]]:
    """Also gives the columns that were changed."""
    given = [keywords, *(spec.keywords for spec in specs)]
    values = [value for each in given for name, value in each.items() if name != "labels"]
    names = named_in(frame, formula, values)
    spaced = with_stray_spaces(frame, names, parsed("as_is", keywords)) if names else []
    return stripped(frame, spaced), spaced


def noting_spaces(problem: Problem, spaced: Sequence[str]) -> Problem:
    if not spaced:
        return problem
    note = Finding("data", "note", spaces_note(spaced), tuple(spaced))
    return replace(problem, corrections=(note, *problem.corrections))
