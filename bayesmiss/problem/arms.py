"""Which column of a trial is the arm, and which of its levels the others are compared with."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesmiss.data.table import Column, make_table
from bayesmiss.errors import SpecificationError, suggestion
from bayesmiss.problem.problem import Problem

_MOST_ARMS = 8
_COMPARATOR = re.compile(r"(?<![a-z])(placebo|control)s?(?![a-z])", re.IGNORECASE)


def arm_candidates(problem: Problem, baseline: Sequence[str]) -> tuple[str, ...]:
    """The subject-level categories that are crossed with the visit, or else all of them."""
    counts = {name: len(np.unique(problem.table[name].values)) for name in baseline}
    few = [name for name in baseline if counts[name] <= _MOST_ARMS]
    categories = [name for name in few if problem.is_category(name) or counts[name] == 2] or few
    varying = [own for own in problem.outcome.design.sources if own - set(baseline)]
    crossed = [name for name in categories if any(name in own for own in varying)]
    return tuple(crossed or categories)


def comparator_of(name: str, column: Column, named: Sequence[Mapping[str, Any]]) -> float:
    """The level that a keyword has ``named``; else placebo or control; else the first."""
    levels = {column.label(value): float(value) for value in np.unique(column.values)}
    for given in named:
        if given.get(name) is not None:
            text = column.text_of(given[name], "arm")
            if text not in levels:
                raise SpecificationError(f"'{name}' is never '{text}'. {suggestion(text, levels)}")
            return levels[text]
    # In a factorial trial, "drug + placebo" is no comparator: the shortest label is the plain one.
    called = sorted(filter(_COMPARATOR.search, levels), key=len)
    placebos = [label for label in called if "placebo" in label.casefold()]
    return levels[(placebos or called or list(levels))[0]]


def with_comparator_first(frame: pd.DataFrame, arm: Mapping[str, Any]) -> pd.DataFrame:
    """So that the coefficients compare each arm with the level that ``arm=`` names."""
    (name,) = arm
    column = make_table(frame, [name], [name])[name]
    values = np.unique(column.values)
    first = comparator_of(name, column, [arm])
    if arm[name] is None or first == values[0]:
        return frame
    order = list(column.decoded(np.array([first, *values[values != first]])))
    arms = pd.Categorical(np.asarray(column.decoded(column.values)), categories=order)
    reordered = frame.copy()
    reordered[name] = arms
    return reordered
