"""Blanks that are not missing values, because the question was not asked."""

import re
from collections.abc import Collection, Iterable
from functools import cache, partial

import numpy as np
import pandas as pd

from bayesmiss.data.suspect_values import means_missing
from bayesmiss.data.suspicion import Suspicion, few_codes
from bayesmiss.data.table import blank_cells
from bayesmiss.errors import listing
from bayesmiss.numerics.linalg import Array

# The words of a column, or of its levels, that only record whether or why a value is missing.
_RECORDS_MISSING = re.compile(
    r"miss|seen|observ|respon|complet|reas(on|nd)|drop|withdr|discontinu|attrit|attend|measured"
    r"|avail|refus|declin|consent|select|sampled|subcohort|validat|follow|censor|disposition"
    r"|particip|returned|tested|examined|assessed|recorded|collected|imput|fail|died|dead|death"
    r"|invalid|scanned|\b(too|why|lost|ltfu|obs|na|isna|flag|exam|done|moved|alive|insufficient)\b"
    r"|^(r|s|m|r\d|status)$|^r "
)
# What one site or wave did not collect has a value all the same.
_NAMES_DESIGN = re.compile(
    r"\b(site|cent(er|re)|clinic|hospital|study|source|cohort|wave|year|yr|cycle|round|phase|batch"
    r"|a?visitn?|week|month|time|period|form|version|country|region|survey|sample)\b"
)
_FEWEST_SKIPPED = 10
_MOST_GATE_VALUES = 10


def skipped_questions(
    rows: pd.DataFrame, names: Iterable[str], outcomes: Collection[str], in_use: Collection[str]
) -> list[Suspicion]:
    """Skip patterns: columns that are blank just where another, the gate, has some value."""
    coded = cache(lambda gate: _gate_codes(rows[gate]))
    gates = [gate for gate in rows.columns if isinstance(gate, str) and _may_be_gate(gate)]
    found = []
    for name in names:
        blank = np.flatnonzero(blank_cells(rows[name]))
        if not _FEWEST_SKIPPED <= len(blank) <= len(rows) - _FEWEST_SKIPPED:
            continue
        for gate in gates:
            # Outside the analysis, a column such as "employed" only says that the wage is missing.
            if name in outcomes and gate not in in_use:
                continue
            if gate == name or _is_status_of(name, gate) or (codes := coded(gate)) is None:
                continue
            closed = _closing_values(*codes, blank)
            if closed and not any(map(_is_reason, closed)):
                found.append(_skipped(name, gate, closed))
                break
    return found


def _words(text: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])|[\W_]+", " ", text).lower().strip()


def _may_be_gate(name: str) -> bool:
    return not (_RECORDS_MISSING.search(_words(name)) or _NAMES_DESIGN.search(_words(name)))


def _is_status_of(name: str, gate: str) -> bool:
    """As dxa_status is of dxa, and as smoking_status is not of cigarettes."""
    *subject, last = _words(gate).split() or [""]
    shares_a_word = not set(subject).isdisjoint(_words(name).split())
    return shares_a_word and last in ("status", "stat", "code", "ind", "qc")


def _is_reason(level: object) -> bool:
    if not isinstance(level, str) or len(level) <= 2:
        return False
    return means_missing(level) or bool(_RECORDS_MISSING.search(_words(level)))


def _gate_codes(gate: pd.Series) -> tuple[Array, pd.Index, Array] | None:
    """Each row's code from 1 (0 for a blank), the values, and the number of rows with each code."""
    coded = few_codes(gate, _MOST_GATE_VALUES)
    if coded is None or len(coded[1]) < 2:
        return None
    codes, distinct = coded
    return (codes + 1).astype(np.int8), distinct, np.bincount(codes + 1)


def _closing_values(codes: Array, distinct: pd.Index, sizes: Array, blank: Array) -> list[object]:
    """The gate's values at which nearly every row is blank, if they account for most blanks."""
    blanks = np.bincount(codes[blank], minlength=len(sizes))[1:]
    sizes = sizes[1:]
    closed = (blanks >= 0.99 * sizes) & (sizes >= _FEWEST_SKIPPED)
    if closed.all() or blanks[closed].sum() < 0.7 * len(blank):
        return []
    if blanks[~closed].sum() > 0.5 * sizes[~closed].sum():
        return []
    return list(distinct[closed])


def _skipped(name: str, gate: str, closed: list[object]) -> Suspicion:
    values = listing(f"{v:g}" if isinstance(v, float) else str(v) for v in closed)
    return Suspicion(
        (name, gate),
        f"'{name}' is blank wherever '{gate}' is {values}, as if it was asked only of the others.",
        "If the blanks mean something, such as 0, fill in that value: it should not be imputed. "
        "Otherwise keep only the rows that were asked.",
        mend=partial(_filled, name, gate, closed),
    )


def _filled(name: str, gate: str, closed: list[object], frame: pd.DataFrame) -> pd.DataFrame:
    skipped = frame[gate].isin(closed).to_numpy() & blank_cells(frame[name])
    if frame[name].dtype.kind in "iuf":
        return frame.assign(**{name: frame[name].mask(skipped, 0)})
    return frame.assign(**{name: frame[name].astype(object).mask(skipped, "not asked")})
