"""Which columns count as incomplete, and which rows are therefore used."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bayesmiss.errors import DataError, SpecificationError, listing, quoted, suggestion
from bayesmiss.numerics.linalg import Array

MAX_SHARE_DROPPED = 0.05


@dataclass(frozen=True, eq=False)
class RowChoice:
    """The outcome of :func:`choose_rows`."""

    incomplete: tuple[str, ...]
    kept: Array  # mask over the rows of the data
    dropped_for: dict[str, int]  # gaps by column, among the columns that cost rows


def choose_rows(
    gaps: Mapping[str, Array],
    candidates: Sequence[str],
    incomplete: Sequence[str] | None,
    modelled: Collection[str] = (),
) -> RowChoice:
    """Keep the rows whose only gaps are in the incomplete columns.

    Parameters
    ----------
    gaps
        For each column in use, where it is missing.
    candidates
        The columns that may be treated as incomplete.
    incomplete
        The user's choice: names, ``["all"]``, or None for the column with the most gaps and any
        that are missing in the same rows.
    modelled
        The outcome's items, and columns for which the user wrote a covariate model. Where the
        default would drop too many rows, these count as named.
    """
    if incomplete is None:
        worst = max((gaps[name] for name in candidates), key=np.sum)
        chosen = [name for name in candidates if np.array_equal(gaps[name], worst)]
        if _too_few(_kept(gaps, chosen)):
            chosen = [name for name in candidates if name in chosen or name in modelled]
    elif list(incomplete) == ["all"]:
        chosen = list(candidates)
    else:
        for name in incomplete:
            if name not in candidates:
                raise SpecificationError(
                    f"incomplete= names '{name}', which is not the outcome or a covariate of the "
                    f"formula (instruments apart). {suggestion(name, candidates)}"
                )
        chosen = [name for name in candidates if name in incomplete]
    kept = _kept(gaps, chosen)
    counts = {
        name: int(gap.sum()) for name, gap in gaps.items() if name not in chosen and gap.any()
    }
    if not kept.any():
        raise DataError(f"No row is left: each has a gap in {quoted(counts)}. Use fewer columns.")
    if incomplete is None and _too_few(kept):
        name = max(chosen, key=lambda name: gaps[name].sum())
        if not gaps[name].any():
            raise DataError(
                f"The formula's columns are complete, but gaps in {describe_gaps(counts)} would "
                f"drop {(~kept).sum()} of {len(kept)} rows. Leave those columns out, or pass "
                "incomplete='all' to accept the loss."
            )
        raise DataError(
            f"Treating '{name}' as the incomplete column would drop {(~kept).sum()} of "
            f"{len(kept)} rows ({1 - kept.mean():.0%}) for gaps in {describe_gaps(counts)}. "
            f"Pass incomplete='{name}' to accept that, or incomplete='all' to treat every "
            "covariate or outcome with gaps as incomplete (a gap in an instrument always "
            "costs its row)."
        )
    return RowChoice(tuple(name for name in chosen if gaps[name][kept].any()), kept, counts)


def _kept(gaps: Mapping[str, Array], incomplete: Collection[str]) -> Array:
    return ~np.any([gap & (name not in incomplete) for name, gap in gaps.items()], axis=0)


def _too_few(kept: Array) -> bool:
    return bool((~kept).sum() > MAX_SHARE_DROPPED * len(kept))


def describe_gaps(counts: Mapping[str, int]) -> str:
    """For instance ``'hdl' (185) and 'waist' (89)``."""
    return listing(f"'{name}' ({count})" for name, count in counts.items())
