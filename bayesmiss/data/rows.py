"""Which columns count as incomplete, and which rows are therefore used."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeGuard

import numpy as np

from bayesmiss.errors import DataError, SpecificationError, listing, quoted, suggestion
from bayesmiss.numerics.linalg import Array

MAX_SHARE_DROPPED = 0.05


@dataclass(frozen=True, eq=False)
class RowChoice:
    """The outcome of :func:`choose_rows`."""

    incomplete: tuple[str, ...]
    kept: Array  # mask over the rows of the data
    dropped_for: dict[str, int]  # missing values by column, among the columns that cost rows


def choose_rows(
    missing: Mapping[str, Array], candidates: Sequence[str], incomplete: Sequence[str] | None
) -> RowChoice:
    """Keep the rows whose only missing values are in the incomplete columns.

    Parameters
    ----------
    missing
        For each column that every method needs, where it is missing.
    candidates
        The columns that may be treated as incomplete.
    incomplete
        The user's choice of them. With None or ``["all"]`` they all are.
    """
    chosen = list(candidates)
    if names_columns(incomplete):
        for name in incomplete:
            if name not in candidates:
                raise SpecificationError(
                    f"incomplete= names '{name}', which is not the outcome or a covariate of the "
                    f"formula (instruments apart). {suggestion(name, candidates)}"
                )
        chosen = [name for name in candidates if name in incomplete]
    kept = ~np.any([mask & (name not in chosen) for name, mask in missing.items()], axis=0)
    counts = {n: int(mask.sum()) for n, mask in missing.items() if n not in chosen and mask.any()}
    if not kept.any():
        raise DataError(
            f"No row is left: each has a missing value in {quoted(counts)}. Use fewer columns."
        )
    if incomplete is None and drops_too_many(kept):
        raise DataError(
            f"Missing values in {describe_missing(counts)}, which cannot be imputed, would drop "
            f"{(~kept).sum():,} of {len(kept):,} rows ({1 - kept.mean():.0%}). Fill them in, or "
            "pass incomplete='all' to accept the loss."
        )
    return RowChoice(tuple(name for name in chosen if missing[name][kept].any()), kept, counts)


def names_columns(incomplete: Sequence[str] | None) -> TypeGuard[Sequence[str]]:
    """Whether ``incomplete=`` says that only some columns may have missing values."""
    return incomplete is not None and list(incomplete) != ["all"]


def drops_too_many(kept: Array) -> bool:
    return bool((~kept).sum() > MAX_SHARE_DROPPED * len(kept))


def describe_missing(counts: Mapping[str, int]) -> str:
    """For instance ``'hdl' (185) and 'waist' (89)``."""
    return listing(f"'{name}' ({count})" for name, count in counts.items())
