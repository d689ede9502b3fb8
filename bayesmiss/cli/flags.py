"""The flags that several commands share."""

import json
import re
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import Parameter

import bayesmiss as bm
from bayesmiss.progress import waiting

_SAVED = (".bayesmiss", ".zip")
_TABLES = (".html", ".htm", ".docx", ".tex", ".md", ".csv")
Numbers = Annotated[list[str] | None, Parameter(allow_leading_hyphen=True)]


@Parameter(name="*", group="Reading the file")
@dataclass
class Reading:
    """The keywords of ``bm.read``.

    Parameters
    ----------
    na_values
        A code for missing, such as 999, or COLUMN=CODE for one column. Repeat it, or use commas.
    sheet
        A workbook's sheet; by default the one with the largest table.
    encoding
        Such as cp1252. By default it is found from the file, as are the next three.
    sep
        The character between cells, or "tab".
    decimal
        The decimal mark.
    header
        The line with the column names, counted from 1; or 0 if there is none.
    labels
        Whether value labels make categories.
    """

    na_values: Numbers = None
    sheet: str | None = None
    encoding: str | None = None
    sep: str | None = None
    decimal: str | None = None
    header: int | None = None
    labels: bool = True

    def read(self, file: Path, *mentions: Any) -> Any:
        """The table, with its names put in the case and spacing that ``mentions`` gives them."""
        codes: dict[str | None, list[str]] = {}
        for text in self.na_values or []:
            name, _, own = text.rpartition("=")
            codes.setdefault(name.strip() or None, []).extend(own.split(","))
        with waiting("reading the file"):
            frame = bm.read(file, **{**vars(self), "na_values": codes})
        commas = self.decimal == "," or any("decimal marks" in n for n in frame.attrs["notes"])
        for text in self.na_values or [] if commas else ():
            if re.search(r"(^|=)[-+]?\d+,\d+$", text):
                raise bm.SpecificationError(
                    f"--na-values {text} may be one code or two, since the file has decimal "
                    "commas. Write a decimal code with a point, and repeat the flag for several."
                )
        text = repr(mentions)
        renamed = {}
        for word in set(re.findall(r"(?<![\w.])[^\W\d]\w*(?![\w.(])", text)) - set(frame.columns):
            alike = [name for name in frame.columns if _folded(name) == _folded(word)]
            if len(alike) == 1 and not re.search(rf"(?<!\w){re.escape(alike[0])}(?!\w)", text):
                renamed[alike[0]] = word
        notes = [
            f"The column '{old}' was taken for '{new}'." for old, new in sorted(renamed.items())
        ]
        for sentence in [*frame.attrs["notes"], *notes]:
            say(f"Note: {sentence}")
        titles = frame.attrs.get("labels", {})
        frame.attrs["labels"] = {renamed.get(name, name): text for name, text in titles.items()}
        for key in frame.attrs.keys() - {"notes", "labels"}:
            if isinstance(by_column := frame.attrs[key], dict):
                frame.attrs[key] = {
                    renamed.get(name, name): each for name, each in by_column.items()
                }
        return frame.rename(columns=renamed)


def say(line: str) -> None:
    """To stderr, with any control characters from a user's file spelt out."""
    print(
        "".join(c if c.isprintable() or c.isspace() else repr(c)[1:-1] for c in line),
        file=sys.stderr,
    )


def _folded(name: str) -> str:
    return name.casefold().replace(" ", "_")


@Parameter(name="*", group="Output")
@dataclass
class Showing:
    """How a result is given.

    Parameters
    ----------
    format
        The summary as a table, or the estimates as csv or json.
    exponentiate
        Give ratios in place of their logarithms. By default the summary does, and csv and json do
        not.
    full
        Print every term, note and warning, and not one screen.
    table
        Also write the journal's table (.docx, .tex, .html, .md, .csv).
    output
        Also write a report (.html, .docx, .tex, .md), the table (.csv), or the result for bm.load
        (.bayesmiss). Repeat it for several.
    """

    format: Literal["table", "csv", "json"] = "table"
    exponentiate: bool | None = None
    full: Annotated[bool, Parameter(negative=())] = False
    table: Path | None = None
    output: list[Path] | None = None

    def check(self, *inputs: Path) -> None:
        """Before a long fit, not after it."""
        files = [("--output", path) for path in self.output or []]
        files += [("--table", self.table)] if self.table else []
        for flag, path in files:
            suffixes = _TABLES if flag == "--table" else (*_TABLES, *_SAVED)
            if path.suffix.lower() not in suffixes:
                raise bm.SpecificationError(
                    f"{flag} must end in one of {', '.join(suffixes)}, unlike '{path}'."
                )
            if not path.expanduser().parent.is_dir():
                raise bm.SpecificationError(f"{flag} names '{path}', whose folder does not exist.")
            if any(_is_same_file(path, each) for each in inputs):
                raise bm.SpecificationError(
                    f"{flag} would overwrite the data, '{path}'. Choose another name."
                )
        if self.table and any(_is_same_file(self.table, path) for path in self.output or []):
            raise bm.SpecificationError(
                f"--table and --output both name '{self.table}'. Give each its own file."
            )

    def write(self, result: Any, **options: Any) -> None:
        """``options`` are those of the result's report."""
        options |= self._scale
        failures = []
        for path in self.output or []:
            try:
                is_saved = path.suffix.lower() in _SAVED
                written = result.save(path) if is_saved else result.report(path, **options)
                say(f"Wrote {written.expanduser().resolve()}")
            except bm.DataError as error:
                failures.append(error)
        if self.table is not None:
            result.table(self.table, **self._scale)
            say(f"Wrote {self.table.expanduser().resolve()}")
        if failures:
            raise failures[0]

    @property
    def _scale(self) -> dict[str, bool]:
        return {} if self.exponentiate is None else {"exponentiate": self.exponentiate}

    def require_no_table(self) -> None:
        if self.table is not None:
            raise bm.SpecificationError("--table does not apply here. Use --output.")

    def require_no_ratios(self) -> None:
        if self.exponentiate is not None:
            raise bm.SpecificationError("--exponentiate does not apply here. Leave it out.")

    def show(self, result: Any, report: dict[str, Any] | None = None, **options: Any) -> None:
        """``options`` are those of the summary, and ``report`` any more of the report's."""
        try:
            self._print(result, options)
        except OSError:
            # The reader has gone, or its disk is full. The files may still be written.
            self.write(result, **options, **(report or {}))
            raise
        self.write(result, **options, **(report or {}))

    def show_tests(self, result: Any, columns: list[str] | None) -> None:
        from bayesmiss.report.writing import joint_test_text

        for column in columns or []:
            text = joint_test_text(column, result.wald_test(column))
            # A table that another program will read keeps stdout to itself.
            print(f"\n{text}", file=sys.stdout if self.format == "table" else sys.stderr)

    def _print(self, result: Any, options: dict[str, Any]) -> None:
        scale = self._scale
        summary = result.summary(**options, **scale, full=self.full)
        if self.format == "table":
            print(summary)
        elif self.format == "csv":
            from bayesmiss.report.formats.spreadsheet import csv_text

            print(csv_text(result.tidy(**scale)), end="")
        else:
            # pandas' own JSON keeps a fixed number of decimals, which would turn 1e-20 into 0.
            table = result.tidy(**scale).astype(object)
            table = table.mask(table == float("inf"), "inf")  # JSON has no such number
            print(json.dumps(table.where(table.notna(), None).to_dict("records"), indent=2))
        # On a terminal the summary has just shown these, or said where they are.
        if self.format != "table" or not sys.stdout.isatty():
            from bayesmiss.analysis.result import record_of
            from bayesmiss.report.writing import warning_lines

            for line in warning_lines(record_of(result)):
                print(line, file=sys.stderr)
        sys.stdout.flush()


def _is_same_file(one: Path, other: Path) -> bool:
    one = one.expanduser().resolve()
    other = other.expanduser().resolve()
    return one == other or (one.exists() and other.exists() and one.samefile(other))


def numbers(flag: str, texts: list[str] | None) -> list[float] | None:
    try:
        return [float(part) for text in texts or [] for part in text.split(",")] or None
    except ValueError:
        raise bm.SpecificationError(
            f"--{flag} takes numbers, not '{','.join(texts or [])}'."
        ) from None


def pairs(flag: str, texts: list[str] | None) -> dict[str, float] | None:
    pairs = {}
    for text in texts or []:
        name, _, value = text.rpartition("=")
        try:
            pairs[name.strip()] = float(value)
        except ValueError:
            raise bm.SpecificationError(f"--{flag} takes NAME=NUMBER, not '{text}'.") from None
    return pairs or None
