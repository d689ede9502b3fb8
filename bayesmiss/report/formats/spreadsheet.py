"""A table as CSV that a spreadsheet will not run. An apostrophe marks a cell as text."""

import re
from collections.abc import Callable
from typing import Any

import pandas as pd

# A number and then a word, as in "-9. Refused (no reason)", cannot be parsed as a formula.
_CODE_AND_LABEL = re.compile(r"[-+]\d+[.:)]? +[^\W\d][^|]*")
_ARITHMETIC = re.compile(r"[-+@(\s]+[\d.]+%?\)*(\s*[-+*/^&=<>][-+=>(\s]*[\d.]+%?\)*)+")
# A function, another program, another sheet, or a cell.
_CALL_OR_REFERENCE = re.compile(r"[^\W\d][\w.]*\s*\(|\w'?\s*[|!]|\b[A-Za-z]{1,3}\$?\d+\b")


def csv_text(table: pd.DataFrame) -> str:
    """For people, with all text guarded that begins as a formula does."""
    return _guarded_csv(table, _begins_like_formula, missing="")[0]


def data_csv_text(table: pd.DataFrame) -> tuple[str, int]:
    """For R, which would keep an apostrophe: only formulas get one. Also gives their count."""
    return _guarded_csv(table, _is_formula, missing="NA")


def _begins_like_formula(text: str) -> bool:
    return text.lstrip(" ").startswith(tuple("=+-@\t\r\n"))


def _is_formula(text: str) -> bool:
    text = text.strip()
    if text.startswith("="):
        return bool(text.strip("="))
    if not text.startswith(tuple("+-@")) or _CODE_AND_LABEL.fullmatch(text):
        return False
    return bool(_ARITHMETIC.fullmatch(text) or _CALL_OR_REFERENCE.search(text))


def _guarded_csv(
    table: pd.DataFrame, is_risky: Callable[[str], bool], missing: str
) -> tuple[str, int]:
    def guards(cells: Any) -> dict[str, str]:
        return {cell: f"'{cell}" for cell in cells if isinstance(cell, str) and is_risky(cell)}

    renamed = guards(table.columns)
    count = len(renamed)
    guarded = table.rename(columns=renamed)
    texts = set(map(str, table.columns))
    for place, kind in enumerate(table.dtypes):
        if kind.kind not in "OU":
            continue
        cells = table.iloc[:, place].tolist()
        own = {cell for cell in cells if isinstance(cell, str)}
        texts |= own
        if changed := guards(own):
            written = [changed.get(cell, cell) if isinstance(cell, str) else cell for cell in cells]
            count += sum(new is not old for new, old in zip(written, cells, strict=True))
            guarded.isetitem(place, pd.Series(written, index=table.index, dtype=object))
    # Python quotes a carriage return only if lines end in one. Unquoted, it would start a new row.
    ending = "\r\n" if any("\r" in text for text in texts) else "\n"
    return str(guarded.to_csv(index=False, na_rep=missing, lineterminator=ending)), count
