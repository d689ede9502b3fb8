"""A survival model's times, events and strata, checked."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesmiss.data.table import Column, Table
from bayesmiss.errors import DataError, SpecificationError, quoted
from bayesmiss.families.cox import COX
from bayesmiss.families.family import Family
from bayesmiss.formulas.model_matrix import ModelMatrix
from bayesmiss.formulas.terms import ModelFormula, Terms, Times
from bayesmiss.numerics.linalg import Array, distinct_rows
from bayesmiss.numerics.survival.risk_sets import FollowUp
from bayesmiss.problem.survey import label_codes

_ROWS_PER_STRATUM = 20  # complete ones, for a working model to have a term for each stratum
_ROUND_OFF = np.sqrt(np.finfo(float).eps)  # as a share of the mean time


def require_family_suits(parsed: ModelFormula, family: Family) -> None:
    if parsed.times is None and family == COX:
        raise SpecificationError(
            f"The cox family needs a time and an event, as in 'Surv(time, {parsed.label}) ~ ...'."
        )
    if parsed.times is not None and family != COX:
        raise SpecificationError(
            f"Surv() makes a Cox model, and the family is '{family}'. Leave out family=."
        )


def cumulative_hazard_name(frame: pd.DataFrame) -> str:
    """What working models call the Nelson-Aalen hazard. A user's column keeps its own name."""
    name = "cumhaz"
    while name in frame.columns:
        name += "_"
    return name


def require_known_times(parsed: ModelFormula, missing: Mapping[str, Array]) -> None:
    assert parsed.times is not None
    for name in (*parsed.times.columns, *parsed.response.columns):
        if missing[name].any():
            raise DataError(
                f"Column '{name}' is missing in {missing[name].sum()} row(s), and Surv() needs "
                "every row's time and event. Someone who was lost is censored at the last time "
                "known to be free of the event. Enter that, or remove the rows."
            )


def follow_up_of(
    parsed: ModelFormula, table: Table, frame: pd.DataFrame, *, efron: bool
) -> FollowUp:
    """``frame`` has the rows in use, and ``table`` their event under the response's label."""
    times = parsed.times
    assert times is not None
    if set(times.exit.columns) <= set(parsed.predictors.columns):
        raise SpecificationError(
            f"The time '{_label(times.exit)}' is on both sides of the formula. Take it off the "
            "right."
        )
    exit = _times(times.exit, table)
    entry = np.full(len(exit), -np.inf)
    if times.entry is None:
        _refuse(exit < 0, frame, f"The time '{_label(times.exit)}' is negative", "Correct it")
        exit = _without_round_off(exit)
    else:
        entry, exit = _without_round_off(np.array([_times(times.entry, table), exit]))
        _refuse(
            entry >= exit,
            frame,
            f"The entry '{_label(times.entry)}' is not before the exit '{_label(times.exit)}'",
            "The order is Surv(entry, time, event), with both times on one clock. Correct them",
        )
    codes = np.array([label_codes(frame[name]) for name in times.strata]).reshape(-1, len(exit))
    return FollowUp(entry, exit, table[parsed.label].values == 1, distinct_rows(codes.T)[1], efron)


def design_columns(times: Times, table: Table, follow_up: FollowUp, n_complete: int) -> Table:
    """The entry and the strata, which bear on a missing covariate as an offset does."""
    found = {}
    if times.entry is not None and np.ptp(follow_up.entry):
        found[_label(times.entry)] = Column(follow_up.entry)
    if 0 < follow_up.strata.max() < n_complete / _ROWS_PER_STRATUM:
        varied = [name for name in times.strata if name in table and np.ptp(table[name].values)]
        found |= {name: table[name] for name in varied}
    return found


def require_plain_event(label: str, column: Column, event: Any) -> None:
    """It has two values, or one that is the event."""
    codes = np.unique(column.values)
    texts = [column.label(code) for code in codes]
    if len(codes) > 2:
        raise DataError(
            f"The event '{label}' holds {quoted(texts, most=4)}, and must have two values. Say "
            f"which is the event, as in Surv(time, {label} == ...); the others are then censored."
        )
    if len(codes) == 1 and texts[0] != column.text_of(1 if event is None else event, "event"):
        raise DataError(
            f"The event '{label}' is {quoted(texts)} in every row, so there is nothing to model. "
            "It should be 1 for an event, and 0 for a censored time."
        )


def _label(terms: Terms) -> str:
    return str(terms.factors[0].expr)


def _times(terms: Terms, table: Table) -> Array:
    if text := [name for name in terms.columns if table[name].levels is not None]:
        raise DataError(
            f"The time {quoted(text)} is text, a category or dates. Make it a number, such as the "
            "days since entry."
        )
    return ModelMatrix.learn(terms, table).values[:, 0]


def _without_round_off(times: Array) -> Array:
    """Tie the times that only floating-point error parts, as ``timefix`` does in R's ``coxph``.

    R also has an absolute tolerance, which would make the answer depend on the unit of time.
    """
    distinct = np.unique(times)
    is_apart = np.diff(distinct) > _ROUND_OFF * np.abs(distinct).mean()
    kept = distinct[np.append(True, is_apart)]
    return kept[np.searchsorted(kept, times, side="right") - 1]


def _refuse(bad: Array, frame: pd.DataFrame, cause: str, remedy: str) -> None:
    if bad.any():
        raise DataError(
            f"{cause} in {bad.sum()} row(s), the first at index {frame.index[bad.argmax()]}. "
            f"{remedy}, or remove those rows."
        )
