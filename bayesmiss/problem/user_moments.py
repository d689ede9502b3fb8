"""A user's moment function, which sees a DataFrame and the user's units."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from bayesmiss.errors import SpecificationError, quoted
from bayesmiss.numerics.linalg import Array
from bayesmiss.problem.problem import Problem


class UserMoments:
    """``function(data, beta, theta)`` as a function of arrays on the working scale."""

    def __init__(self, problem: Problem, function: Callable[..., Any]) -> None:
        self._function = function
        self._outcome = problem.outcome
        self._data = pd.DataFrame(
            {name: column.for_user() for name, column in problem.table.items()}, index=problem.index
        )

    def __call__(self, b: Array, theta: Array) -> Array:
        matrix, shift = self._outcome.coefficient_map()
        beta = pd.Series(matrix @ b + shift, index=list(self._outcome.model_matrix.names))
        rows = np.asarray(self._function(self._data.copy(), beta, theta.copy()), dtype=float)
        return rows[:, None] if rows.ndim == 1 else rows

    def checked(self, b: Array, theta: Array) -> Array:
        """The same, with a clear error if the function is not usable."""
        try:
            rows = self(b, theta)
        except Exception as error:
            raise SpecificationError(
                f"moments(data, beta, theta) raised {error!r}. It gets the columns "
                f"{quoted(self._data.columns)} (name others in auxiliary=), beta by term, and a "
                f"theta of {len(theta)} value(s), as many as moments_start= has."
            ) from error
        if rows.ndim != 2 or len(rows) != len(self._data):
            raise SpecificationError(
                f"moments= must return one row for each of the {len(self._data)} rows of data and "
                f"one column for each moment, not an array of shape {rows.shape}."
            )
        if (bad := ~np.isfinite(rows).all(axis=1)).any():
            raise SpecificationError(
                f"moments= returned NaN or infinity in {bad.sum()} row(s). Where it uses the "
                "missing column, set the incomplete rows to 0."
            )
        return rows
