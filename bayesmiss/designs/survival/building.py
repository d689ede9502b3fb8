"""A survival model's times, events and strata, checked."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesmiss.data.table import Column, Table
from bayesmiss.designs.building import OutcomeReader
from bayesmiss.designs.survival.regression import HazardRegression
from bayesmiss.errors import DataError, SpecificationError, quoted
from bayesmiss.families.cox import COX
from bayesmiss.families.family import Family
from bayesmiss.formulas.model_matrix import ModelMatrix
from bayesmiss.formulas.survival import SurvivalFormula
from bayesmiss.formulas.terms import ModelFormula, Terms
from bayesmiss.numerics.linalg import Array, distinct_rows
from bayesmiss.numerics.survival.risk_sets import FollowUp
from bayesmiss.problem.estimand import Estimand
from bayesmiss.problem.outcome import (
    CENSORED,
    Event,
    binary_outcome,
    require_event_if,
    sign_of_censoring,
)
from bayesmiss.problem.regression import Regression
from bayesmiss.problem.survey import label_codes
from bayesmiss.request.estimands import EstimandSpec
from bayesmiss.request.request import Request

_NAMES_SURVIVORS = re.compile(r"(is_?)?(alive|living|survived)", re.IGNORECASE)
_STILL_AT_RISK = re.compile(f"{CENSORED.pattern}|alive|living|surviv", re.IGNORECASE)
_ROWS_PER_STRATUM = 20  # complete ones, for a working model to have a term for each stratum
_ROUND_OFF = np.sqrt(np.finfo(float).eps)  # as a share of the mean time


class SurvivalReader(OutcomeReader):
    parsed: SurvivalFormula

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        _require_family_suits(self.parsed, request.family)
        # What working models call the Nelson-Aalen hazard. A user's column keeps its own name.
        self.cumhaz = "cumhaz"
        while self.cumhaz in request.data.columns:
            self.cumhaz += "_"
        self.own_columns = (self.cumhaz,)

    def require_observed(self, missing: Mapping[str, Array]) -> None:
        for name in self.parsed.left_columns:
            if missing[name].any():
                raise DataError(
                    f"Column '{name}' is missing in {missing[name].sum()} row(s), and Surv() needs "
                    "every row's time and event. Someone who was lost is censored at the last time "
                    "known to be free of the event. Enter that, or remove the rows."
                )

    def coded(self, column: Column) -> tuple[Column, Event | None]:
        request = self.request
        label = self.parsed.label
        sign = (
            "its name" if _NAMES_SURVIVORS.fullmatch(label) else sign_of_censoring(label, request)
        )
        require_event_if(sign, column, self.parsed, request)
        if sign and request.event is not None:
            column = _with_one_censored_code(column, request.event)
        _require_plain_event(label, column, request.event)
        if not np.ptp(column.values):
            return Column(np.ones_like(column.values)), None
        return binary_outcome(label, column, request, _STILL_AT_RISK)

    def extend(self, table: dict[str, Column], rows: pd.DataFrame) -> list[str]:
        """The entry and the strata bear on a missing covariate, as an offset does."""
        parsed = self.parsed
        follow_up = _follow_up(parsed, table, rows, efron=self.request.ties == "efron")
        self._follow_up = follow_up
        table[self.cumhaz] = Column(follow_up.cumulative_hazard())
        predictors = []
        if parsed.entry is not None and np.ptp(follow_up.entry):
            table[_label(parsed.entry)] = Column(follow_up.entry)
            predictors.append(_label(parsed.entry))
        lacking = np.any([np.isnan(table[name].values) for name in parsed.columns], axis=0)
        if 0 < follow_up.strata.max() < np.sum(~lacking) / _ROWS_PER_STRATUM:
            predictors += [n for n in parsed.strata if n in table and np.ptp(table[n].values)]
        return predictors

    def regression(self, plain: Regression) -> Regression:
        return HazardRegression.of(plain, self._follow_up)

    def estimand(self, asked: EstimandSpec, outcome: Regression) -> Estimand:
        if asked.marginal is not None:
            raise SpecificationError(
                "marginal() is not available for a Cox model, which leaves the baseline hazard "
                "out. Use contrast() for hazard ratios between any two kinds of row."
            )
        return super().estimand(asked, outcome)


def _require_family_suits(parsed: ModelFormula, family: Family) -> None:
    if not isinstance(parsed, SurvivalFormula):
        raise SpecificationError(
            f"The cox family needs a time and an event, as in 'Surv(time, {parsed.label}) ~ ...'."
        )
    if family != COX:
        raise SpecificationError(
            f"Surv() makes a Cox model, and the family is '{family}'. Leave out family=."
        )


def _follow_up(
    parsed: SurvivalFormula, table: Table, frame: pd.DataFrame, *, efron: bool
) -> FollowUp:
    """``frame`` has the rows in use, and ``table`` their event under the response's label."""
    if set(parsed.exit.columns) <= set(parsed.predictors.columns):
        raise SpecificationError(
            f"The time '{_label(parsed.exit)}' is on both sides of the formula. Take it off the "
            "right."
        )
    exit = _times(parsed.exit, table)
    entry = np.full(len(exit), -np.inf)
    if parsed.entry is None:
        _refuse(exit < 0, frame, f"The time '{_label(parsed.exit)}' is negative", "Correct it")
        exit = _without_round_off(exit)
    else:
        entry, exit = _without_round_off(np.array([_times(parsed.entry, table), exit]))
        _refuse(
            entry >= exit,
            frame,
            f"The entry '{_label(parsed.entry)}' is not before the exit '{_label(parsed.exit)}'",
            "The order is Surv(entry, time, event), with both times on one clock. Correct them",
        )
    codes = np.array([label_codes(frame[name]) for name in parsed.strata]).reshape(-1, len(exit))
    return FollowUp(entry, exit, table[parsed.label].values == 1, distinct_rows(codes.T)[1], efron)


def _with_one_censored_code(column: Column, event: Any) -> Column:
    """ADaM numbers the reasons for censoring from 1 up. They all become 1."""
    is_adam = column.levels is None and column.text_of(event, "event") == "0"
    return Column(np.minimum(column.values, 1)) if is_adam and column.values.min() == 0 else column


def _require_plain_event(label: str, column: Column, event: Any) -> None:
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
