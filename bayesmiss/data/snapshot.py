"""The user's data as they were at a call, whatever is done to them later."""

import weakref
from typing import Any

import pandas as pd

from bayesmiss.data.table import as_frame

# From this many cells up, results that were fitted to the same data share one copy.
_LARGE = 100_000
_LATEST: "weakref.WeakValueDictionary[tuple[int, int], pd.DataFrame]" = (
    weakref.WeakValueDictionary()
)


def snapshot(data: Any) -> pd.DataFrame:
    """A frame that no edit of ``data`` reaches. It may be shared, so it must not be changed."""
    frame = as_frame(data)
    if _copies_on_write():
        return frame.copy(deep=False)
    if frame.size < _LARGE:
        return frame.copy()
    kept = _LATEST.get(frame.shape)
    if kept is None or not _is_same(kept, frame):
        kept = _LATEST[frame.shape] = frame.copy()
    return kept


def _copies_on_write() -> bool:
    return not pd.__version__.startswith("2.") or pd.options.mode.copy_on_write is True


def _is_same(kept: pd.DataFrame, frame: pd.DataFrame) -> bool:
    try:
        return (
            kept.index.identical(frame.index)
            and kept.columns.identical(frame.columns)
            and kept.attrs == frame.attrs
            and _levels(kept) == _levels(frame)
            and kept.equals(frame)
        )
    # Unused columns may hold anything, even what cannot be compared.
    except (TypeError, ValueError):
        return False


def _levels(frame: pd.DataFrame) -> list[list[Any]]:
    """``equals`` overlooks their order, which decides the reference level."""
    return [list(kind.categories) for kind in frame.dtypes if isinstance(kind, pd.CategoricalDtype)]
