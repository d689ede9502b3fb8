"""``where=``: the rows to which a delta applies."""

import ast
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesmiss.data.table import find_gaps
from bayesmiss.errors import DataError, SpecificationError, listing, quoted
from bayesmiss.formulas.names import expression_columns, quote_names, safe_tree, shown, stand_in
from bayesmiss.formulas.terms import require_columns
from bayesmiss.numerics.linalg import Array
from bayesmiss.problem.problem import Problem

_EXAMPLE = """Write a condition such as "arm == 'treated'", or a list of two."""


@dataclass(frozen=True, eq=False)
class Subgroup:
    label: str  # empty for all the rows
    mask: Array
    columns: tuple[str, ...] = ()


def subgroups(where: Any, frame: pd.DataFrame, problem: Problem) -> list[Subgroup]:
    if where is None:
        return [Subgroup("", np.ones(problem.n, dtype=bool))]
    several = isinstance(where, list | tuple) and not all(
        isinstance(w, bool | np.bool_) for w in where
    )
    entries = list(where) if several else [where]
    if len(entries) > 2:
        raise SpecificationError(f"where= takes one group or two, not {len(entries)}. {_EXAMPLE}")
    found = [_subgroup(entry, frame, problem, k) for k, entry in enumerate(entries)]
    name = problem.not_at_random
    for group in found:
        if not (group.mask & np.isnan(problem.table[name].values)).any():
            raise SpecificationError(
                f"where= ({group.label}) selects {group.mask.sum()} row(s), and '{name}' is "
                "missing in none of them, so delta would do nothing. Check the condition and its "
                "levels."
            )
    if len(found) == 2 and (both := found[0].mask & found[1].mask).any():
        raise SpecificationError(
            f"The two groups of where= share {both.sum()} row(s). Make them exclusive."
        )
    return found


def _subgroup(entry: Any, frame: pd.DataFrame, problem: Problem, k: int) -> Subgroup:
    if isinstance(entry, str):
        try:
            label, entry = entry, quote_names(entry, frame.columns)
            columns = expression_columns(entry)
        except SyntaxError:
            raise SpecificationError(f"where={entry!r} cannot be read. {_EXAMPLE}") from None
    elif isinstance(entry, Mapping):
        label, columns = listing(f"{name} == {v!r}" for name, v in entry.items()), tuple(entry)
    else:
        label, columns = f"group {k + 1}", ()
    require_columns(columns, frame.columns, "where=")
    for name in columns:
        if (gaps := find_gaps(frame, name)[problem.positions]).any():
            raise DataError(
                f"where= uses '{name}', which is missing in {gaps.sum()} of the rows in use. "
                "Define the group by fully observed columns."
            )
    try:
        if isinstance(entry, str):
            own = pd.DataFrame({stand_in(name): frame[name] for name in columns})
            code = ast.unparse(safe_tree(entry)[0])
            entry = own.eval(code, engine="python", local_dict={}, global_dict={})
        elif isinstance(entry, Mapping):
            entry = np.all([(frame[n] == v).fillna(False) for n, v in entry.items()], axis=0)
        elif isinstance(entry, pd.Series) and not entry.index.equals(frame.index):
            entry = entry.reindex(frame.index)
        mask = pd.Series(np.asarray(entry), index=range(len(frame))).iloc[problem.positions]
    except Exception as error:
        raise SpecificationError(
            f"where= ({label}) cannot be used: {shown(str(error))}. {_EXAMPLE}"
        ) from None
    if not mask.isin([True, False]).all():
        raise SpecificationError(
            f"where= ({label}) must be true or false in every row, and gives "
            f"{quoted(mask[~mask.isin([True, False])].unique(), most=3)}. {_EXAMPLE}"
        )
    return Subgroup(label, mask.to_numpy(dtype=bool), columns)
