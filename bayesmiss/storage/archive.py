"""A zip of one JSON tree and its arrays. Nothing in it is ever evaluated or unpickled."""

import datetime
import json
import math
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesmiss.data.atomic import replacing
from bayesmiss.errors import DataError
from bayesmiss.request.plain import Unsaved
from bayesmiss.version import __version__

FORMAT = 4
_TREE = "result.json"
_GB = 1024**3
_MOST_BYTES = 32 * _GB
_MOST_TREE_BYTES = _GB // 2
_MOST_LABELS = 100_000_000
_MOST_COMPRESSION = 100  # of a file that unpacks to over 1 GB


def write(path: Path, kind: str, content: Any) -> None:
    arrays: dict[int, tuple[str, Any]] = {}
    tree = {"format": FORMAT, "bayesmiss": __version__, "kind": kind}
    text = json.dumps(tree | {"content": _encode(content, arrays)}, allow_nan=False)
    with (
        replacing(path) as partial,
        zipfile.ZipFile(partial, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr(_TREE, text)
        for name, array in arrays.values():
            with archive.open(name, "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def read(path: Path) -> tuple[int, str, Any]:
    """The format, the kind of result and its content. A damaged file may raise anything."""
    with zipfile.ZipFile(path) as archive:
        _require_modest(path, archive)
        tree = json.loads(archive.read(_TREE))
        if not 1 <= tree["format"] <= FORMAT:
            raise DataError(
                f"'{path}' has format {tree['format']}, from bayesmiss {tree.get('bayesmiss')}. "
                "This "
                f"version reads up to format {FORMAT}: upgrade it to open the newer file."
            )
        arrays = {name: _array(archive, name) for name in archive.namelist() if name != _TREE}
    return tree["format"], tree["kind"], _decode(tree["content"], arrays)


def _require_modest(path: Path, archive: zipfile.ZipFile) -> None:
    total = sum(entry.file_size for entry in archive.infolist())
    allowed = min(max(_GB, _MOST_COMPRESSION * path.stat().st_size), _MOST_BYTES)
    if total > allowed or archive.getinfo(_TREE).file_size > _MOST_TREE_BYTES:
        raise DataError(
            f"'{path}' would unpack to {total / _GB:.1f} GB, which is past the limit for a saved "
            "result of its size. Use another copy."
        )


def _array(archive: zipfile.ZipFile, name: str) -> Any:
    with archive.open(name) as member:
        version = np.lib.format.read_magic(member)
        header = (
            np.lib.format.read_array_header_1_0
            if version == (1, 0)
            else np.lib.format.read_array_header_2_0
        )
        shape, _, dtype = header(member)
        if math.prod(shape) * max(dtype.itemsize, 1) > archive.getinfo(name).file_size:
            raise ValueError("an array claims more numbers than it has")
        member.seek(0)
        array = np.lib.format.read_array(member, allow_pickle=False)
        # Reaching the end of a member is what checks its checksum.
        member.read()
    return array


def _encode(value: Any, arrays: dict[int, tuple[str, Any]]) -> Any:
    """JSON's own types stand for themselves, and an object with one ``$`` key for any other."""

    def each(values: Any) -> list[Any]:
        return [_encode(one, arrays) for one in values]

    if isinstance(value, np.generic) and value.dtype.kind not in "mM":
        value = value.item()
    match value:
        case Unsaved():
            return {"$unsaved": str(value)}
        case float() if not math.isfinite(value):
            return {"$float": repr(value)}
        case None | str() | int() | float():
            return value
        case list():
            return each(value)
        case tuple():
            return {"$tuple": each(value)}
        case Mapping() if all(type(key) is str and not key.startswith("$") for key in value):
            return dict(zip(value, each(value.values()), strict=True))
        case Mapping():
            return {"$dict": [each(value), each(value.values())]}
        case np.ndarray() if value.dtype.kind != "O":
            return {"$array": arrays.setdefault(id(value), (f"arrays/{len(arrays)}.npy", value))[0]}
        case pd.DataFrame():
            return {
                "$table": _encode(
                    {name: pd.Index(c, tupleize_cols=False) for name, c in value.items()}, arrays
                )
            }
        case pd.Index():
            return {"$index": each([list(value.names), *_index_parts(value)])}
        case datetime.date():
            return {"$time" if isinstance(value, datetime.datetime) else "$date": value.isoformat()}
    return None if value is pd.NA else str(value)


def _index_parts(index: pd.Index) -> tuple[str, Any]:
    if isinstance(index, pd.RangeIndex):
        return "range", [index.start, index.stop, index.step]
    if isinstance(index, pd.MultiIndex):
        return "levels", [index.get_level_values(k) for k in range(index.nlevels)]
    if isinstance(index, pd.CategoricalIndex):
        return "categories", [np.asarray(index.codes), index.categories, bool(index.ordered)]
    if isinstance(index, pd.PeriodIndex):
        return "periods", [[str(period) for period in index], index.freqstr]
    if getattr(index, "tz", None) is not None:
        return "zoned", [index.tz_convert(None).to_numpy(), str(index.tz)]
    if isinstance(index.dtype, np.dtype) and index.dtype.kind != "O":
        return "array", index.to_numpy()
    return "list", index.tolist()


def _decode(node: Any, arrays: Mapping[str, Any]) -> Any:
    if isinstance(node, list):
        return [_decode(one, arrays) for one in node]
    if not isinstance(node, dict):
        return node
    inner = {key: _decode(value, arrays) for key, value in node.items()}
    if len(inner) != 1 or not (tag := next(iter(inner))).startswith("$"):
        return inner
    makers: dict[str, Any] = {
        "$unsaved": Unsaved,
        "$float": float,
        "$tuple": tuple,
        "$dict": lambda pair: dict(zip(*pair, strict=True)),
        "$array": arrays.__getitem__,
        "$table": pd.DataFrame,
        "$index": lambda parts: _index(*parts),
        "$time": pd.Timestamp,
        "$date": datetime.date.fromisoformat,
    }
    return makers[tag](inner[tag])


def _index(names: list[Any], kind: str, parts: Any) -> pd.Index:
    makers: dict[str, Any] = {
        "range": lambda: _range(*parts),
        "levels": lambda: pd.MultiIndex.from_arrays(parts),
        "categories": lambda: pd.CategoricalIndex(pd.Categorical.from_codes(*parts)),
        "periods": lambda: pd.PeriodIndex(parts[0], freq=parts[1]),
        "zoned": lambda: pd.DatetimeIndex(parts[0], tz="UTC").tz_convert(parts[1]),
        "array": lambda: pd.Index(parts),
        "list": lambda: pd.Index(parts, tupleize_cols=False),
    }
    return makers[kind]().set_names(names)


def _range(start: int, stop: int, step: int) -> pd.Index:
    if len(range(start, stop, step)) > _MOST_LABELS:
        raise ValueError("an index is longer than any result's")
    return pd.RangeIndex(start, stop, step)
