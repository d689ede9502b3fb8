"""Tables whose rows or blanks do not mean what they seem to."""

import re

import numpy as np
import pandas as pd

from bayesmiss.data.table import Table
from bayesmiss.errors import listing
from bayesmiss.numerics.linalg import Array

# The column that numbers the imputations, and who writes it.
_STACKS = {
    "imputation_": "SPSS",
    "_imputation_": "SAS",
    "_mi_m": "Stata",
    "x_mi_m": "Stata",
    "_mj": "Stata",
    ".imp": "mice",
    "x.imp": "mice",
    "_imp": "mice",
}
_MARKS_GAPS = re.compile(r"miss|seen|observed|respon|complete|^r$", re.I)
_FEWEST_SKIPPED = 10
_MOST_GATE_VALUES = 10


def stacked_imputations(frame: pd.DataFrame) -> list[str]:
    return [
        f"The rows seem to be imputations stacked by {_STACKS[str(name).lower()]}: '{name}' has "
        f"{count} values. Each person then counts several times, and the errors are too small. "
        f"Keep only the rows with their gaps, where '{name}' is 0; or fit each imputation and use "
        "bm.pool()."
        for name, column in frame.items()
        if str(name).lower() in _STACKS and (count := column.nunique()) > 1
    ]


def skip_patterns(gates: pd.DataFrame, table: Table) -> list[str]:
    """A warning for each column of the table that is blank just where one of the gates says so."""
    said = []
    for name, column in table.items():
        gaps = np.isnan(column.values)
        if not _FEWEST_SKIPPED <= gaps.sum() <= len(gaps) - _FEWEST_SKIPPED:
            continue
        for gate, values in gates.items():
            if gate == name or _MARKS_GAPS.search(str(gate)):
                continue
            if closed := _closing_values(values, gaps):
                said.append(
                    f"'{name}' is blank wherever '{gate}' is {listing(closed)}, as if it was asked "
                    "only of the others. If the blanks mean something, such as 0, fill in that "
                    "value: it should not be imputed. Otherwise keep only the rows that were "
                    "asked."
                )
                break
    return said


def _closing_values(gate: pd.Series, gaps: Array) -> list[str]:
    """The gate's values at which nearly every row has a gap, if they account for most gaps."""
    try:
        if gate.iloc[:200].nunique() > _MOST_GATE_VALUES:
            return []
        codes, distinct = pd.factorize(gate)
    except TypeError:
        return []
    known = codes >= 0
    if not 1 < len(distinct) <= _MOST_GATE_VALUES:
        return []
    rows, blank = np.bincount(codes[known]), np.bincount(codes[known], gaps[known])
    closed = (blank >= 0.99 * rows) & (rows >= _FEWEST_SKIPPED)
    if closed.all() or blank[closed].sum() < 0.7 * gaps.sum():
        return []
    if gaps[known & ~closed[codes]].mean() > 0.5:
        return []
    return [f"{v:g}" if isinstance(v, float) else str(v) for v in distinct[closed]]
