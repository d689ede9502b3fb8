"""A data frame saved by R. Each column is converted alone, so that an odd one spoils no other."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesmiss.data.files.codes import Labels
from bayesmiss.data.files.dates import dates_from
from bayesmiss.errors import DataError, quoted

_NA_INTEGER64 = np.iinfo(np.int64).min


def r_table(file: Path, encoding: str | None, notes: list[str]) -> tuple[pd.DataFrame, Labels]:
    try:
        return _table(file, encoding, notes)
    except UserWarning:
        raise DataError(
            "Some of its text is in another encoding. Name it in encoding=, such as 'cp1252'."
        ) from None


def _table(file: Path, encoding: str | None, notes: list[str]) -> tuple[pd.DataFrame, Labels]:
    from rdata.conversion import SimpleConverter
    from rdata.parser import DEFAULT_ALTREP_MAP, parse_file

    with warnings.catch_warnings():
        # rdata warns of a file's suffix, and of parts that it skips and that no table needs.
        warnings.filterwarnings("ignore", module="rdata")
        # It would hand back the bytes of text that it cannot decode, as if they were a level.
        warnings.filterwarnings("error", "Exception while decoding", UserWarning)
        expanders = {**DEFAULT_ALTREP_MAP, b"deferred_string": _numbers_as_text}
        parsed = parse_file(file, altrep_constructor_dict=expanders)
        convert = SimpleConverter(default_encoding=encoding or parsed.extra.encoding).convert
        table = _only_table(parsed.object, convert)
        names = [str(name) for name in convert(_entries(table.attributes, convert)["names"])]
        columns = []
        labels = {}
        left_out = []
        for name, column in zip(names, table.value, strict=True):
            if (found := _column(column, convert)) is None:
                left_out.append(name)
                continue
            columns.append(found[0].rename(name))
            labels[name] = found[1]
    if left_out:
        notes.append(
            f"Left out, for not being one plain value in each row: {quoted(left_out)}. To use one, "
            "make ordinary columns of it in R."
        )
    if not columns:
        raise DataError("It has no plain column.")
    return pd.concat(columns, axis=1), labels


def _numbers_as_text(state: Any) -> Any:
    """R puts off ``as.character(numbers)``, and rdata would write an NA as the text "nan"."""
    from rdata.parser import DEFAULT_ALTREP_MAP

    numbers = np.ma.masked_invalid(state.value[0].value)
    state.value[0].value = numbers.filled(0)
    info, texts = DEFAULT_ALTREP_MAP[b"deferred_string"](state)
    for k in np.flatnonzero(np.ma.getmaskarray(numbers)):
        texts[k].value = None
    return info, texts


def _entries(pairs: Any, convert: Callable[[Any], Any]) -> dict[str, Any]:
    """Those of one of R's linked lists, not yet converted."""
    found = {}
    while pairs is not None and pairs.info.type.name == "LIST":
        found[str(convert(pairs.tag))] = pairs.value[0]
        pairs = pairs.value[1]
    return found


def _classes(value: Any, convert: Callable[[Any], Any]) -> list[str]:
    attributes = _entries(value.attributes, convert)
    return list(convert(attributes["class"])) if "class" in attributes else []


def _only_table(saved: Any, convert: Callable[[Any], Any]) -> Any:
    objects = _entries(saved, convert) or {"": saved}  # a workspace is a linked list
    tables = {
        name: each for name, each in objects.items() if "data.frame" in _classes(each, convert)
    }
    if not tables:
        raise DataError(
            "It holds an R object that is not a data frame. Save as.data.frame() of it."
        )
    if len(tables) > 1:
        raise DataError(
            f"It holds the tables {quoted(tables)}. Save the one you want with saveRDS()."
        )
    return next(iter(tables.values()))


def _column(column: Any, convert: Callable[[Any], Any]) -> tuple[pd.Series, dict[Any, str]] | None:
    """Its values and any labels of them; None if it is a list, or a matrix of several columns."""
    attributes = _entries(column.attributes, convert)
    classes = _classes(column, convert)

    def attribute(name: str, default: Any = None) -> Any:
        return convert(attributes[name]) if name in attributes else default

    is_plain = column.info.type.name in ("LGL", "INT", "REAL", "STR")
    if not is_plain or np.prod(attribute("dim", [0])[1:]) != 1:
        return None
    raw = convert(_bare(column))
    values = _series(raw)
    if "factor" in classes:
        levels = list(attribute("levels"))
        named = values.map(dict(enumerate(levels, start=1))).astype(object)
        kept = [str(level) for level in levels if level is not None]
        return pd.Series(pd.Categorical(named, kept, ordered="ordered" in classes)), {}
    if "integer64" in classes:
        whole = np.ascontiguousarray(raw, dtype=np.float64).view(np.int64)
        return pd.Series(pd.arrays.IntegerArray(whole, whole == _NA_INTEGER64)), {}
    if "Date" in classes or "POSIXct" in classes:
        return _dates(values, "Date" in classes, next(iter(attribute("tzone", [])), "")), {}
    if "haven_labelled" not in classes:
        return values, {}
    # R's haven package brought it from another program, with its codes and their labels.
    values = pd.Series(np.ma.asarray(raw).tolist())
    coded = values.isin(np.ravel(attribute("na_values", [])))
    if "na_range" in attributes:
        coded |= values.between(*attribute("na_range"))
    if "labels" not in attributes or not len(attributes["labels"].value):
        return values.mask(coded), {}
    codes = convert(_bare(attributes["labels"])).tolist()
    names = convert(_entries(attributes["labels"].attributes, convert)["names"]).tolist()
    return values.mask(coded), dict(zip(codes, names, strict=True))


def _bare(value: Any) -> Any:
    """Without its class and other attributes."""
    return replace(value, attributes=None, info=replace(value.info, object=False, attributes=False))


def _series(raw: Any) -> pd.Series:
    if raw.dtype.kind == "f":
        values = np.ma.filled(raw, np.nan)
        # R's NA is a signalling NaN, at which numpy's arithmetic warns.
        return pd.Series(np.where(np.isnan(values), np.nan, values))
    return pd.Series(raw, dtype={"i": "Int32", "b": "boolean"}.get(raw.dtype.kind, "string"))


def _dates(values: pd.Series, in_days: bool, zone: str) -> pd.Series:
    numbers = values.to_numpy(dtype=float, na_value=np.nan)
    dates = dates_from(numbers * 86_400 if in_days else numbers, "1970-01-01")
    if not zone:
        return dates
    return dates.dt.tz_localize("UTC").dt.tz_convert(zone).dt.tz_localize(None)
