"""Tables whose rows or blanks do not mean what they seem to."""

import re
from collections.abc import Sequence
from itertools import product

import numpy as np
import pandas as pd

from bayesmiss.data.table import Table
from bayesmiss.data.visits import MOST_VISITS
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
_NAMES_SUBJECT = re.compile(r"subj|patient|person|particip|child|(^|[\W_]|p|pt|pat)id$|^id", re.I)
_NAMES_VISIT = re.compile(r"visit|time|day|week|month|year|wave|period|occasion|session", re.I)
_CLASHES = 8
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


def repeated_visits(
    frame: pd.DataFrame, covariates: Sequence[str], cluster: str | None
) -> list[str]:
    """A pointer, if some column repeats but never twice with the same value of another."""
    names = [
        name for name in frame.columns[~frame.columns.duplicated(False)] if isinstance(name, str)
    ]
    subjects = [name for name in names if name == cluster or _NAMES_SUBJECT.search(name)]
    timed = [name for name in names if _NAMES_VISIT.search(name)]
    for subject, visit in product(subjects, dict.fromkeys([*timed, *covariates])):
        if subject != visit and _is_grid(frame[subject], frame[visit], is_timed=visit in timed):
            return [
                f"The rows look like repeated visits: each '{subject}' has at most one for each "
                f"'{visit}'. If so, give subject='{subject}' and visit='{visit}'. Without them an "
                "absent row does not count as missing, and earlier visits are not used."
            ]
    return []


def _is_grid(subjects: pd.Series, visits: pd.Series, *, is_timed: bool) -> bool:
    try:
        when, labels = pd.factorize(visits)
        # Two values that are not named as times are more often a matched pair.
        if not (2 if is_timed else 3) <= len(labels) <= MOST_VISITS:
            return False
        who = pd.factorize(subjects)[0]
    except TypeError:
        return False
    if min(who.min(), when.min()) < 0:
        return False
    sizes = np.bincount(who)
    clashes_by_chance = sizes @ (sizes - 1) / 2 / len(labels)
    return bool(clashes_by_chance >= _CLASHES and pd.Index(who * len(labels) + when).is_unique)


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
