"""Imputations put back into the user's table."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayesmiss.data.limits import require_few_cells
from bayesmiss.data.table import Table
from bayesmiss.fitting.plan import plan
from bayesmiss.numerics.linalg import Array
from bayesmiss.problem.estimate import Imputed
from bayesmiss.records.setting import Setting


def require_few_completed(imputations: int, rows: int, columns: int) -> None:
    total = imputations * rows * columns
    require_few_cells(total, "The completed tables would hold", "Use fewer imputations or columns.")


def frame_to_complete(setting: Setting) -> pd.DataFrame:
    """The user's data; in a trial, with a row for each absent visit."""
    frame = setting.request.frame
    if setting.visits is None:
        return frame
    trial = plan(setting.request)[0].problem.trial
    assert trial is not None
    return trial.grid.padded(frame, frame.columns)


def completed_frames(
    frame: pd.DataFrame, positions: Array, table: Table, imputed: Mapping[str, Imputed]
) -> list[pd.DataFrame]:
    frames = []
    count = len(next(iter(imputed.values())).values)
    require_few_completed(count, len(positions), frame.shape[1])
    for k in range(count):
        frames.append(frame.iloc[positions].copy())
        for name, column in imputed.items():
            values = table[name].values.copy()
            values[column.rows] = column.values[k]
            if column.levels is not None:
                values = pd.Index(column.levels).to_numpy()[values.astype(int)]
            if name in frame and isinstance(frame[name].dtype, pd.CategoricalDtype):
                values = pd.Categorical(values, dtype=frame[name].dtype)
            elif name in frame and pd.api.types.infer_dtype(frame[name]) == "boolean":
                values = values.astype(np.bool_)
            frames[-1][name] = values
    return frames
