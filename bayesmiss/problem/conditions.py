"""A condition on the rows, as ``where=`` and ``subpopulation=`` take it."""

import ast
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesmiss.errors import SpecificationError, listing, quoted
from bayesmiss.formulas.names import expression_columns, quote_names, safe_tree, shown, stand_in
from bayesmiss.formulas.terms import require_columns
from bayesmiss.numerics.linalg import Array

EXAMPLE = """Write a condition such as "arm == 'treated'"."""


@dataclass(frozen=True, eq=False)
class Condition:
    given: Any  # text, levels by column, or a mask
    keyword: str
    label: str
    columns: tuple[str, ...]

    @classmethod
    def of(cls, given: Any, frame: pd.DataFrame, keyword: str, unnamed: str = "") -> "Condition":
        label, columns = unnamed, tuple[str, ...]()
        if isinstance(given, str):
            try:
                label, given = given, quote_names(given, frame.columns)
                columns = expression_columns(given)
            except SyntaxError:
                columns = ()
            if not columns:
                raise SpecificationError(f"{keyword}={label!r} cannot be read. {EXAMPLE}")
        elif isinstance(given, Mapping):
            label = listing(f"{name} == {level!r}" for name, level in given.items())
            columns = tuple(given)
        require_columns(columns, frame.columns, f"{keyword}=")
        return cls(given, keyword, label, columns)

    def holds_in(self, frame: pd.DataFrame, positions: Array) -> Array:
        said = f"{self.keyword}= ({self.label})"
        try:
            mask = pd.Series(np.asarray(self._evaluated(frame)), index=range(len(frame))).iloc[
                positions
            ]
        except Exception as error:
            raise SpecificationError(
                f"{said} cannot be used: {shown(str(error))}. {EXAMPLE}"
            ) from None
        if not mask.isin([True, False]).all():
            others = quoted(mask[~mask.isin([True, False])].unique(), most=3)
            raise SpecificationError(
                f"{said} must be true or false in every row, and gives {others}. {EXAMPLE}"
            )
        return mask.to_numpy(dtype=bool)

    def _evaluated(self, frame: pd.DataFrame) -> Any:
        given = self.given
        if isinstance(given, str):
            own = pd.DataFrame({stand_in(name): frame[name] for name in self.columns})
            code = ast.unparse(safe_tree(given)[0])
            return own.eval(code, engine="python", local_dict={}, global_dict={})
        if isinstance(given, Mapping):
            return np.all([(frame[name] == v).fillna(False) for name, v in given.items()], axis=0)
        if isinstance(given, pd.Series) and not given.index.equals(frame.index):
            return given.reindex(frame.index)
        return given
