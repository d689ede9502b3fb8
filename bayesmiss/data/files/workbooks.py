"""A workbook's sheet as rows of text, so that the rules for a text file serve it too."""

import re
import zipfile
from collections.abc import Iterable, Sequence
from functools import reduce
from pathlib import Path
from string import digits
from typing import Any
from xml.etree import ElementTree

from bayesmiss.data.files.layout import Row
from bayesmiss.errors import SpecificationError, listing, quoted, suggestion


class _Uncalculated(str):
    """An empty cell, which can still be told from the others once the table has been found."""


def sheet_rows(file: Path, sheet: str | None, decimal: str | None, notes: list[str]) -> list[Row]:
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    with file.open("rb") as stream:
        book = CalamineWorkbook.from_filelike(stream)
        names = list(book.sheet_names)
        if sheet is not None and sheet not in names:
            raise SpecificationError(
                f"The workbook has no sheet {sheet!r}. {suggestion(sheet, names)}"
            )
        # OpenDocument's merged cells cannot be read, and to ask for them is an error.
        knows_merged = "content.xml" not in _parts(file)
        sheets = {
            name: book.get_sheet_by_name(name, load_merged_cells=knows_merged)
            for name in ([sheet] if sheet else names)
        }
        visible = {s.name for s in book.sheets_metadata if s.visible == SheetVisibleEnum.Visible}
        sizes = {name: each.height * each.width for name, each in sheets.items()}
        chosen = max(sheets, key=lambda name: (name in visible and sizes[name] > 0, sizes[name]))
        cells = sheets[chosen].to_python(skip_empty_area=False)
        if knows_merged:
            _fill_merged(cells, sheets[chosen].merged_cell_ranges, notes)
    if others := [name for name in sheets if name != chosen and sizes[name]]:
        why = "the largest" if visible.issuperset(others) else "the largest that is not hidden"
        notes.append(f"The sheet '{chosen}' was read, as {why}. For {quoted(others)}, give sheet=.")
    if lost := _formulas_without_values(file, chosen):
        notes.append(
            f"{len(lost):,} cell(s) hold formulas that were never calculated, and so were read as "
            f"missing: {listing(lost, most=4)}. Open the workbook in a spreadsheet program, and "
            "save it."
        )
    rows = [
        Row(k + 1, [_text(cell, decimal or ".") for cell in row]) for k, row in enumerate(cells)
    ]
    # A writer may leave out the places of its cells.
    for place in (place for place in lost if place[-1].isdigit()):
        i, j = _position(place)
        if i < len(rows) and j < len(rows[i].cells):
            rows[i].cells[j] = _Uncalculated()
    return [row for row in rows if row.filled]


def _parts(file: Path) -> list[str]:
    """The files inside a workbook; none for the old binary format."""
    if not zipfile.is_zipfile(file):
        return []
    with zipfile.ZipFile(file) as archive:
        return archive.namelist()


def uncalculated_counts(names: Iterable[str], columns: Iterable[Sequence[str]]) -> dict[str, int]:
    """For each column that has any, the number of its formulas that were never calculated."""
    counts = {
        name: sum(isinstance(cell, _Uncalculated) for cell in cells)
        for name, cells in zip(names, columns, strict=True)
    }
    return {name: count for name, count in counts.items() if count}


def _position(place: str) -> tuple[int, int]:
    """The row and column of a place such as B2, counted from 0."""
    letters = place.rstrip(digits)
    column = reduce(lambda total, letter: 26 * total + ord(letter) - ord("A") + 1, letters, 0)
    return int(place.removeprefix(letters)) - 1, column - 1


def _fill_merged(cells: list[list[Any]], ranges: list[Any], notes: list[str]) -> None:
    """A cell that is merged down belongs to each of its rows. One merged across is in doubt."""
    down = 0
    across = []
    for (top, left), (bottom, right) in ranges:
        if top >= len(cells) or left >= len(cells[top]) or cells[top][left] == "":
            continue
        is_data = any(isinstance(cell, int | float) for cell in cells[top])
        # Titles and headers are merged too, and must stay as they are.
        if not is_data and not all(
            row[left] == "" and any(row) for row in cells[top + 1 : bottom + 1]
        ):
            continue
        if right > left and is_data:
            across.append(top + 1)
        if bottom > top and (is_data or top > 0):
            down += 1
            for row in cells[top + 1 : bottom + 1]:
                row[left] = cells[top][left]
    if down:
        notes.append(f"{down:,} merged cell(s) were repeated in each of their rows.")
    if across:
        notes.append(
            f"Cells are merged across columns in row(s) {listing(sorted(set(across)), most=4)}. "
            "Only the first column has the value, and the others were read as missing. Unmerge "
            "them."
        )


def _formulas_without_values(file: Path, sheet: str) -> list[str]:
    """Their places, such as B2. Programs that write .xlsx files leave the values to Excel."""
    if "xl/workbook.xml" not in _parts(file):
        return []
    with zipfile.ZipFile(file) as archive:
        book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        entry = next(e for e in book.iterfind(".//{*}sheet") if e.get("name") == sheet)
        link = next(value for key, value in entry.items() if key.endswith("}id"))
        target = next(str(e.get("Target")) for e in links if e.get("Id") == link)
        content = archive.read(target[1:] if target.startswith("/") else f"xl/{target}")
    if not re.search(rb"<(\w+:)?f[ >]", content):
        return []
    return [
        str(cell.get("r"))
        for cell in ElementTree.fromstring(content).iterfind(".//{*}c")
        if cell.find("{*}f") is not None and cell.get("t") != "str" and not cell.findtext("{*}v")
    ]


def _text(cell: Any, mark: str) -> str:
    if not isinstance(cell, float):
        return str(cell)
    text = repr(cell).removesuffix(".0")
    # A fourth decimal keeps a true 1.234 from being taken for thousands.
    return text.replace(".", mark) + ("0" if re.fullmatch(r"-?\d+\.\d{3}", text) else "")
