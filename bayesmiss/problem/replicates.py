"""A survey's replicate weights, and the variance that each type of them gives (Wolter, 2007)."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesmiss.data.limits import require_few_cells
from bayesmiss.data.suspect_weights import numbered_columns
from bayesmiss.data.table import make_table
from bayesmiss.errors import DataError, SpecificationError, quoted
from bayesmiss.formulas.terms import require_columns
from bayesmiss.numerics.linalg import Array

_RANK_TOLERANCE = 1e-5  # that of R's degf()
_PLAUSIBLE_SIZES = 0.6, 1.6


@dataclass(frozen=True, eq=False)
class Replicates:
    columns: tuple[str, ...]
    factors: Array  # (rows, replicates): each replicate weight over the full-sample weight
    multipliers: Array  # of each replicate's squared deviation
    df: int
    about_estimate: bool  # whether deviations are from the estimate, and not the replicates' mean

    def deviations(self, moves: Array) -> Array:
        """From each replicate's move of an estimate, rows whose cross-product is the variance."""
        if not self.about_estimate:
            moves = moves - moves[self.multipliers > 0].mean(axis=0)
        return np.sqrt(self.multipliers)[:, None] * moves

    def linear_moves(self, influence: Array, rows: Array | slice = slice(None)) -> Array:
        """Those moves to the first order, from some rows' influence values."""
        return self.factors[rows].T @ influence - influence.sum(axis=0)


@dataclass(frozen=True)
class Replication:
    """What the call says of them."""

    names: tuple[str, ...]
    kind: str | None
    rho: float | None
    scale: tuple[float, ...] | None

    def read(self, frame: pd.DataFrame, name: str, weights: Array, positions: Array) -> Replicates:
        """For the rows at some positions. ``name`` is the column of the full-sample ``weights``."""
        columns = self._columns(frame, name)
        multipliers = self._multipliers(len(columns))
        factors = _factors(frame, columns, name, weights)
        in_use = factors[positions] * weights[positions, None]
        lengths = np.linalg.norm(in_use, axis=0)
        if not lengths.all():
            raise DataError(
                f"The replicate weight '{columns[lengths.argmin()]}' is 0 in every row in use, so "
                "there is nothing to refit. Use rows from more of the survey's PSUs."
            )
        df = int(np.linalg.matrix_rank(in_use / lengths, tol=_RANK_TOLERANCE)) - 1
        if df < 1:
            raise DataError(
                "The replicate weights are all alike in the rows in use, so they give no variance. "
                "Check replicate_weights=, or use rows from more of the survey's PSUs."
            )
        if self.scale is None:
            self._require_plausible(factors[weights > 0], multipliers)
        return Replicates(columns, factors[positions], multipliers, df, self.kind == "ACS")

    def _columns(self, frame: pd.DataFrame, weights: str) -> tuple[str, ...]:
        if len(self.names) > 1:
            require_columns(self.names, frame.columns, "replicate_weights=")
            if weights in self.names:
                raise SpecificationError(
                    f"replicate_weights= names '{weights}', the full-sample weight. Leave that out."
                )
            return self.names
        stems = numbered_columns(name for name in frame.columns if name != weights)
        stems = {stem: columns for stem, columns in stems.items() if len(columns) > 1}
        if not self.names or self.names[0] not in stems:
            here = f" Here that could be {quoted(stems, most=5)}." if stems else ""
            raise SpecificationError(
                "replicate_weights= takes a list of columns, or the part of their names before the "
                f"number, as 'REPWT' for REPWT1, REPWT2 and so on.{here}"
            )
        return tuple(stems[self.names[0]])

    def _multipliers(self, count: int) -> Array:
        if self.kind is None:
            raise SpecificationError(
                "Only the survey's documentation says how its replicate weights were made. Add "
                "replicate_type='JK1' (jackknife), 'JKn' (stratified), 'JK2' (paired), 'BRR', "
                "'Fay', 'SDR' (successive differences), 'ACS' or 'other'."
            )
        if (self.kind == "Fay") != (self.rho is not None):
            raise SpecificationError(
                "replicate_type='Fay' and replicate_rho= go together. Give both, with the "
                "coefficient in the survey's documentation (as in replicate_rho=0.5), or neither."
            )
        if (self.kind in ("JKn", "other")) != (self.scale is not None):
            raise SpecificationError(
                "replicate_scale= goes with replicate_type='JKn' or 'other', and both need it. It "
                "is the multiplier of each replicate's squared deviation: for JKn, (n - 1)/n in a "
                "stratum of n PSUs, as in replicate_scale=0.5."
            )
        if self.scale is not None:
            if len(self.scale) not in (1, count) or min(self.scale) < 0 or not any(self.scale):
                raise SpecificationError(
                    f"replicate_scale= takes one positive number, or one for each of the {count} "
                    "replicates."
                )
            return np.ones(count) * self.scale
        by_type = {
            "JK1": (count - 1) / count,
            "JK2": 1.0,
            "BRR": 1 / count,
            "Fay": 1 / (count * (1 - (self.rho or 0)) ** 2),
            "SDR": 4 / count,
            "ACS": 4 / count,
        }
        return np.full(count, by_type[self.kind])

    def _require_plausible(self, factors: Array, multipliers: Array) -> None:
        """Every type gives one row's total a variance near its square, so a wrong type shows."""
        sizes = (factors - 1) ** 2 @ multipliers
        # The rows of a PSU that was taken with certainty keep their weights.
        size = float(np.median(sizes[sizes >= sizes.max() / 1e4]))
        low, high = _PLAUSIBLE_SIZES
        if not low < size < high:
            raise DataError(
                f"These {len(multipliers)} replicate weights do not vary as replicate_type="
                f"'{self.kind}' implies: variances would be about {size:.2g} times what they "
                "should be. Check the type, any replicate_rho=, and that every replicate is named. "
                "If the survey's documentation gives the multiplier, pass it in replicate_scale=, "
                "with replicate_type='other'."
            )


def _factors(frame: pd.DataFrame, columns: tuple[str, ...], name: str, weights: Array) -> Array:
    """In every row of the frame; 0 where the full-sample weight is 0 or missing."""
    require_few_cells(len(frame) * len(columns), "The replicate weights hold", "Use fewer rows.")
    table = make_table(frame, columns, ())
    sampled = weights > 0
    for each, column in table.items():
        if column.levels is not None or not (column.values[sampled] >= 0).all():
            raise DataError(
                f"The replicate weight '{each}' must be a number from 0 up wherever '{name}' is "
                "above 0. Correct the column."
            )
        if (column.values[weights == 0] > 0).any():
            raise DataError(
                f"The replicate weight '{each}' is above 0 in rows where '{name}' is 0. Name the "
                "full-sample weight that it goes with in weights=."
            )
    values = np.column_stack([table[each].values[sampled] for each in columns])
    means = values.mean(axis=1)
    ratios = means / weights[sampled]
    if not means.any() or ratios.std() / ratios.mean() > 2 * means.std() / means.mean() + 0.01:
        raise DataError(
            f"The replicate weights {quoted(columns, most=2)} do not follow '{name}' from row to "
            f"row. If they are factors, multiply each by '{name}' first."
        )
    factors = np.zeros((len(frame), len(columns)))
    factors[sampled] = values / weights[sampled, None] * (weights[sampled].sum() / means.sum())
    return factors
