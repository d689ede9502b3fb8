"""A table as CSV that a spreadsheet will not run."""

from typing import Any

import pandas as pd


def csv_text(table: pd.DataFrame) -> str:
    def inert(cell: Any) -> Any:
        risky = isinstance(cell, str) and cell.lstrip(" ")[:1] in tuple("=+-@\t\r\n")
        return f"'{cell}" if risky else cell

    texts = {name: column.map(inert) for name, column in table.items() if column.dtype.kind == "O"}
    return str(table.assign(**texts).to_csv(index=False, lineterminator="\n"))
