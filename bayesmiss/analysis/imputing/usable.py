"""Which of a table's columns can take part in imputation, when no formula says."""

import re

import numpy as np
import pandas as pd

from bayesmiss.data.table import DATE_KINDS, Column, blank_cells, make_table
from bayesmiss.errors import DataError

_MOST_LEVELS = 50
_FEWEST_SEEN = 5
_NAMED_AS_ID = re.compile(r"(?i:(^|[\W_])(id|seqn|rownames)$|^id[\W_])|[a-z]I[dD]$")


def usable_columns(frame: pd.DataFrame) -> tuple[dict[str, Column], dict[str, str]]:
    """The columns to use, and the reason for passing over each of the others."""
    if twins := list(frame.columns[frame.columns.duplicated()]):
        raise DataError(f"The data have several columns named '{twins[0]}'. Rename them.")
    used = {}
    passed = {}
    for name in frame.columns:
        if reason := _unusable(str(name), frame[name]):
            passed[name] = reason
            continue
        try:
            used[name] = make_table(frame, [name], ())[name]
        except DataError as error:
            passed[name] = str(error).split(". ")[0].removeprefix(f"Column '{name}' ")
    return used, passed


def _unusable(name: str, column: pd.Series) -> str | None:
    observed = column[~blank_cells(column)]
    if len(observed) < _FEWEST_SEEN:
        return "has too few values"
    is_number = pd.api.types.is_numeric_dtype(observed) and not pd.api.types.is_bool_dtype(observed)
    count = (observed if is_number else observed.astype(str)).nunique()
    if count == 1:
        return "has one value"
    if pd.api.types.infer_dtype(observed) in DATE_KINDS:
        return "holds dates"
    if _NAMED_AS_ID.search(name) and count > 2:
        return "is named as an identifier"
    if is_number:
        steps = np.diff(observed.to_numpy(dtype=float))
        whole = count == len(column) and not (steps % 1).any()
        numbers_rows = whole and ((steps > 0).all() or np.ptp(observed.to_numpy()) < count)
        return "numbers the rows" if numbers_rows else None
    is_text = pd.api.types.infer_dtype(observed) in ("string", "categorical")
    if is_text and count > min(_MOST_LEVELS, len(observed) / 2):
        return f"is an identifier or free text, with {count:,} values"
    return None
