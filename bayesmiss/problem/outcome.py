"""The outcome as numbers, with the event of a binary one named."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesmiss.data.table import Column, Table
from bayesmiss.data.undecided import UndecidedError
from bayesmiss.errors import DataError, SpecificationError, quoted, suggestion
from bayesmiss.formulas.model_matrix import ModelMatrix
from bayesmiss.formulas.terms import ModelFormula
from bayesmiss.request.request import Request

# Each is a word for "no" and the word for "yes" that goes with it.
_PLAIN_PAIRS = [("0", "1"), ("false", "true"), ("f", "t"), ("no", "yes"), ("n", "y")]
CENSORED = re.compile(r"censor|censur|cnsr|(?<![a-z])cens(?![a-z])", re.IGNORECASE)


@dataclass(frozen=True)
class Event:
    """What a binary outcome's 0 and 1 stand for in the user's data."""

    levels: tuple[Any, Any]

    def label(self, k: int) -> str:
        level = self.levels[k]
        return f"{level:.15g}" if isinstance(level, float) else str(level)


def response_column(table: Table, parsed: ModelFormula, incomplete: Sequence[str]) -> Column:
    """The outcome as the formula writes it."""
    label = parsed.label
    columns = parsed.response.columns
    repeated = [name for name in columns if name in parsed.predictors.columns]
    if repeated and (len(columns) == 1 or set(repeated) & set(incomplete)):
        raise SpecificationError(
            f"Column {quoted(repeated)} is on both sides of the formula. Take it off one side, "
            "or make the outcome a column of its own."
        )
    if label in columns:
        return table[label]
    matrix = ModelMatrix.learn(parsed.response, table).values
    if matrix.shape[1] != 1:
        raise SpecificationError(
            f"The outcome '{label}' makes {matrix.shape[1]} columns. Write it as one number."
        )
    return Column(matrix[:, 0])


def coded_outcome(
    column: Column, parsed: ModelFormula, request: Request
) -> tuple[Column, Event | None]:
    """That column as the family takes it."""
    label = parsed.label
    family = request.family
    if family.is_binary:
        require_event_if(sign_of_censoring(label, request), column, parsed, request)
        return binary_outcome(label, column, request)
    if request.event is not None:
        raise SpecificationError(
            f"event= is for the binomial family, not '{family}'. Leave it out."
        )
    if family.distribution.is_ordinal:
        return column, None
    if column.levels is not None:
        raise DataError(
            f"The outcome '{label}' is text or a category ({quoted(column.levels, most=4)}), which "
            f"does not fit the {family} family. Recode it as numbers, or if it has two values use "
            "family='binomial'."
        )
    return Column(column.values), None


def _of_file(request: Request, key: str, name: str) -> Any:
    """What a Stata, SPSS or SAS file says of a column."""
    by_column = request.data.attrs.get(key)
    return by_column.get(name) if isinstance(by_column, Mapping) else None


def sign_of_censoring(name: str, request: Request) -> str | None:
    """ADaM's CNSR is 0 for the event, and R's data sets often have a "cens" that is 1 for it."""
    if CENSORED.search(name):
        return "its name"
    title = _of_file(request, "labels", name)
    if isinstance(title, str) and CENSORED.search(title):
        return f"its label ('{title}')"
    return None


def require_event_if(
    sign: str | None, column: Column, parsed: ModelFormula, request: Request
) -> None:
    """Ask for ``event=`` if there is a sign that the column marks the censored rows."""
    label = parsed.label
    is_answered = request.event is not None or label in request.as_is
    if sign and label in parsed.response.columns and not is_answered:
        cause = f"Column '{label}' may mark the censored rows and not the events, by {sign}."
        raise _question_of_event(cause, column)


def _question_of_event(cause: str, column: Column) -> UndecidedError:
    codes = np.unique(column.values[~np.isnan(column.values)])
    levels = [column.label(code) for code in codes[:2]]
    if column.levels is not None:
        levels = list(map(repr, levels))
    choices = " or ".join(f"event={each}" for each in levels)
    return UndecidedError(
        f"{cause} Say which level is the event: {choices}.", {"event": column.label(codes[-1])}
    )


def _evident_event(texts: list[str], coded: Any, doubtful: re.Pattern[str]) -> str | None:
    """The level that is the event, if the two levels leave no doubt.

    ``coded`` has a file's labels for 0 and 1, which outrank any word that is not yes or no.
    """
    by_word = {text.strip().casefold(): text for text in texts}
    found = {by_word[yes] for no, yes in _PLAIN_PAIRS if {no, yes} == set(by_word)}
    if coded is not None and {each.strip() for each in coded} == {t.strip() for t in texts}:
        one = next(text for text in texts if text.strip() == coded[1].strip())
        if doubtful.search(one):
            return None
        found.add(one)
    return found.pop() if len(found) == 1 else None


def binary_outcome(
    label: str, column: Column, request: Request, doubtful: re.Pattern[str] = CENSORED
) -> tuple[Column, Event | None]:
    """1 for the event. A file's label for 1 is not taken for it if that matches ``doubtful``."""
    event = request.event
    coded = _of_file(request, "labels_of_0_and_1", label)
    codes = np.unique(column.values[~np.isnan(column.values)])
    texts = [column.label(code) for code in codes]
    if len(codes) == 1:
        return Column(column.values), None
    if len(codes) > 2:
        raise DataError(
            f"The outcome '{label}' does not fit the binomial family, which needs two values: it "
            f"holds {quoted(texts, most=4)}. Recode it, or choose another family."
        )
    if event is not None:
        text = column.text_of(event, "event")
        if text not in texts:
            raise SpecificationError(f"'{label}' is never '{text}'. {suggestion(text, texts)}")
    elif evident := _evident_event(texts, coded, doubtful):
        text = evident
    else:
        raise _question_of_event(
            f"Column '{label}' is coded {' and '.join(texts)}. That does not show the event, "
            "and the other choice would reverse every sign.",
            column,
        )
    k = texts.index(text)
    levels = [float(code) if column.levels is None else column.levels[int(code)] for code in codes]
    values = np.where(np.isnan(column.values), np.nan, column.values == codes[k])
    return Column(values), Event((levels[1 - k], levels[k]))
