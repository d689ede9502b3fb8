"""What is missing, in which patterns, and how the incomplete rows differ from the others."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesmiss.data.table import Table
from bayesmiss.numerics.linalg import Array

_MOST_LEVELS = 12


@dataclass(frozen=True, eq=False)
class Profile:
    counts: pd.DataFrame  # column, missing, share
    patterns: pd.DataFrame  # missing (a tuple of columns), rows, share; the commonest first
    contrast: pd.DataFrame  # variable, complete, incomplete, difference (in SDs)

    @classmethod
    def of(cls, table: Table, others: Mapping[str, Array] | None = None) -> "Profile":
        """``others`` has the gaps of every column, if some are not in the table."""
        gaps = others or {name: np.isnan(column.values) for name, column in table.items()}
        n, names = len(next(iter(gaps.values()))), [name for name in gaps if gaps[name].any()]
        counts = pd.DataFrame(
            {"column": list(gaps), "missing": [int(g.sum()) for g in gaps.values()]}
        )
        matrix = np.column_stack([np.zeros(n, dtype=bool), *(gaps[name] for name in names)])
        packed = np.ascontiguousarray(np.packbits(matrix, axis=1))
        _, first, sizes = np.unique(
            packed.view(f"V{packed.shape[1]}"), return_index=True, return_counts=True
        )
        order = np.argsort(-sizes, kind="stable")
        lacking = [tuple(names[j] for j in np.flatnonzero(matrix[row, 1:])) for row in first[order]]
        patterns = pd.DataFrame(
            {"missing": lacking, "rows": sizes[order], "share": sizes[order] / n}
        )
        return cls(
            counts.assign(share=counts["missing"] / n),
            patterns,
            _contrast(table, matrix.any(axis=1)),
        )


def _contrast(table: Table, incomplete: Array) -> pd.DataFrame:
    rows = []
    for name, column in table.items():
        known, variables = ~np.isnan(column.values), {name: column.values}
        if column.levels is not None:
            levels = list(enumerate(column.levels)) if len(column.levels) <= _MOST_LEVELS else []
            variables = {
                f"{name} = {level}": column.values == k for k, level in levels[len(levels) == 2 :]
            }
        for variable, values in variables.items():
            one, other = values[known & ~incomplete], values[known & incomplete]
            if len(one) and len(other):
                spread = np.sqrt((one.var() + other.var()) / 2)
                gap = (other.mean() - one.mean()) / spread if spread else np.nan
                rows.append((variable, one.mean(), other.mean(), gap))
    return pd.DataFrame(rows, columns=["variable", "complete", "incomplete", "difference"])
