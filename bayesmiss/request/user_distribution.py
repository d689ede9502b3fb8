"""A user's distribution for a shadow variable: scipy's, or a function that returns one."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from bayesmiss.data.table import Table
from bayesmiss.errors import SpecificationError, quoted
from bayesmiss.numerics.linalg import Array

_TAIL = 1e-9
_MOST_VALUES = 1000


def user_distribution_nodes(
    name: str, distribution: Any, table: Table, given: Mapping[str, Array], size: int, normal: Array
) -> tuple[Array, Array]:
    """Values of a column and their probabilities, each (nodes, size), at ``size`` given points.

    A continuous one is read at the quantiles that match the evenly spaced ``normal`` scores.
    """
    if table[name].levels is not None:
        raise SpecificationError(
            f"covariate_law= gives a distribution of numbers, and '{name}' is a category. Code it "
            "as whole numbers, or use covariate_law='parametric'."
        )
    frame = pd.DataFrame({k: table[k].decoded(v) for k, v in given.items()}, index=range(size))
    try:
        frozen = distribution if hasattr(distribution, "dist") else distribution(frame)
        if hasattr(frozen, "pmf"):
            low = np.min(frozen.ppf(_TAIL))
            high = np.max(frozen.ppf(1 - _TAIL))
            if not high - low < _MOST_VALUES:
                raise ValueError(f"it has no finite range of under {_MOST_VALUES} values")
            values = np.arange(low, high + 1)[:, None]
            probabilities = frozen.pmf(values)
        else:
            values = frozen.ppf(ndtr(normal)[:, None])
            probabilities = np.exp(-0.5 * normal[:, None] ** 2)
        values, probabilities = (
            np.broadcast_to(a, (len(values), size)) for a in (values, probabilities)
        )
        if not np.isfinite([values, probabilities]).all():
            raise ValueError("its parameters are out of range")
    except Exception as error:
        raise SpecificationError(
            f"The covariate_law of '{name}' cannot be used: {error!r}. It must be a frozen "
            "scipy.stats distribution, or a function that takes a DataFrame (with the columns: "
            f"{quoted(given) or 'none'}) and returns one with parameters for each row."
        ) from error
    return values, probabilities / probabilities.sum(axis=0)
