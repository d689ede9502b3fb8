"""The outcome as numbers, with the event of a binary one named."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesmiss.data.table import Column, Table
from bayesmiss.errors import DataError, SpecificationError, quoted, suggestion
from bayesmiss.families.family import Family
from bayesmiss.formulas.design import Design
from bayesmiss.formulas.terms import ModelFormula
from bayesmiss.problem.survival import require_plain_event

_YES = {"yes", "y", "true", "t", "1", "case", "event", "positive", "present", "dead", "died", "ja"}


@dataclass(frozen=True)
class Event:
    """What a binary outcome's 0 and 1 stand for in the user's data."""

    levels: tuple[Any, Any]
    guessed: bool  # where neither the values nor the user said which is which

    def label(self, k: int) -> str:
        return (
            f"{self.levels[k]:.15g}" if isinstance(self.levels[k], float) else str(self.levels[k])
        )


def outcome_column(
    table: Table, parsed: ModelFormula, family: Family, incomplete: Sequence[str], event: Any
) -> tuple[Column, Event | None]:
    """The outcome as the formula writes it."""
    label, columns = parsed.label, parsed.response.columns
    repeated = [name for name in columns if name in parsed.predictors.columns]
    if repeated and (len(columns) == 1 or set(repeated) & set(incomplete)):
        raise SpecificationError(
            f"Column {quoted(repeated)} is on both sides of the formula. Take it off one side, "
            "or make the outcome a column of its own."
        )
    if label in columns:
        column = table[label]
    else:
        matrix = Design.learn(parsed.response, table).matrix
        if matrix.shape[1] != 1:
            raise SpecificationError(
                f"The outcome '{label}' makes {matrix.shape[1]} columns. Write it as one number."
            )
        column = Column(matrix[:, 0])
    if family.law.is_hazard:
        require_plain_event(label, column, event)
    if family.is_binary or family.law.is_hazard:
        return _binary(label, column, event)
    if event is not None:
        raise SpecificationError(
            f"event= is for the binomial family, not '{family}'. Leave it out."
        )
    if family.law.is_ordinal:
        return column, None
    if column.levels is not None:
        raise DataError(
            f"The outcome '{label}' is text or a category ({quoted(column.levels, most=4)}), which "
            f"does not fit the {family} family. Recode it as numbers, or if it has two values use "
            "family='binomial'."
        )
    return Column(column.values), None


def _binary(label: str, column: Column, event: Any) -> tuple[Column, Event | None]:
    codes = np.unique(column.values[~np.isnan(column.values)])
    texts = [column.label(code) for code in codes]
    if len(codes) == 1:
        return Column(column.values), None
    if len(codes) > 2:
        raise DataError(
            f"The outcome '{label}' does not fit the binomial family, which needs two values: it "
            f"holds {quoted(texts, most=4)}. Recode it, or choose another family."
        )
    words = [text.strip().casefold() for text in texts]
    plain = list(codes) == [0, 1] if column.levels is None else "2" not in words
    yes = [k for k, word in enumerate(words) if word in _YES and plain]
    if event is not None:
        text = column.text_of(event, "event")
        if text not in texts:
            raise SpecificationError(f"'{label}' is never '{text}'. {suggestion(text, texts)}")
        yes = [texts.index(text)]
    k = yes[0] if len(yes) == 1 else 1
    levels = [float(code) if column.levels is None else column.levels[int(code)] for code in codes]
    values = np.where(np.isnan(column.values), np.nan, column.values == codes[k])
    return Column(values), Event((levels[1 - k], levels[k]), guessed=len(yes) != 1)
