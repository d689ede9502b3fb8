"""The user's own codes for missing."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesmiss.errors import SpecificationError

Labels = dict[str, Any]  # by column, a dict from its codes to their labels


class MissingCodes:
    """``na_values``. In a dict, the key ``None`` stands for every column."""

    def __init__(self, given: Any) -> None:
        by_column = given if isinstance(given, Mapping) else {None: [] if given is None else given}
        self._codes = {}
        for name, codes in by_column.items():
            are_several = isinstance(codes, Iterable) and not isinstance(codes, str)
            self._codes[name] = list(codes) if are_several else [codes]
        if not all(np.isscalar(code) for codes in self._codes.values() for code in codes):
            raise SpecificationError(
                "na_values takes a list of codes, or a dict of such lists by column, not "
                f"{given!r}."
            )
        self.columns = [name for name in self._codes if name is not None]

    def texts(self, name: str) -> set[str]:
        codes = [*self._codes.get(None, []), *self._codes.get(name, [])]
        return {str(code).strip() for code in codes}

    def numbers(self, name: str) -> list[float]:
        # 9,999 may be in thousands, so it is matched as it is written and not as a number.
        texts = [re.sub(r",(?!\d{3}$)", ".", text) for text in sorted(self.texts(name))]
        return list(pd.to_numeric(pd.Series(texts), errors="coerce").dropna())

    def applied(self, name: str, column: pd.Series) -> pd.Series:
        """A column of any type, with these codes missing."""
        if not self.texts(name):
            return column
        if column.dtype.kind in "iuf":
            # A code such as 99.9 is not exact in single precision.
            values = column.to_numpy(dtype=float, na_value=np.nan)[:, None]
            tolerance = 1e-7 * (values != np.round(values))
            coded = np.isclose(values, self.numbers(name), rtol=tolerance, atol=0).any(axis=1)
        else:
            coded = column.astype(str).str.strip().isin(self.texts(name)).to_numpy()
        return column.mask(coded) if coded.any() else column
