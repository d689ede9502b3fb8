"""A report as plain blocks, which each format then writes in its own way. All text is literal."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Heading:
    text: str
    level: int = 1

    @property
    def starts_appendix(self) -> bool:
        return self is APPENDIX


APPENDIX = Heading("Appendix")


@dataclass(frozen=True)
class Paragraph:
    text: str
    lead: str = ""  # set in bold before it


@dataclass(frozen=True)
class Blank:
    """Something that only the author can write."""

    text: str


@dataclass(frozen=True)
class Bullets:
    items: Sequence[str]


@dataclass(frozen=True)
class Code:
    text: str


@dataclass(frozen=True)
class TextTable:
    """The first row is the header. A later row of one cell heads the rows under it."""

    caption: str
    rows: Sequence[Sequence[str]]
    words: int = 1  # how many columns, from the left, are words and not numbers
    stacked: bool = False  # whether a number's bracket goes on a line under it
    drawn: bool = False  # whether the last column is a drawing in characters

    def lines(self, cell: str, column: int) -> list[str]:
        """Of a cell under the header."""
        first, bracket, rest = cell.partition(" (")
        return [first, f"({rest}"] if self.stacked and bracket and column >= self.words else [cell]

    @property
    def widths(self) -> list[int]:
        """In characters: numbers never wrap, and words and headers may."""
        header, *body = (row for row in self.rows if len(row) == len(self.rows[0]))
        return [
            max(
                min(max(map(len, title.split() or [""])) + 2, 18),
                min(
                    max((len(s) for r in body for s in self.lines(r[j], j)), default=1),
                    34 if j < self.words else 99,
                ),
                2,
            )
            for j, title in enumerate(header)
        ]


@dataclass(frozen=True)
class Picture:
    caption: str
    figure: "Figure"


Block = Heading | Paragraph | Blank | Bullets | Code | TextTable | Picture


@dataclass(frozen=True)
class Document:
    title: str
    subtitle: str  # without one, no title is shown either
    blocks: Sequence[Block]

    def numbered(self) -> list[tuple[Block, str]]:
        """Each block that has content, with its number as text if it gets one."""
        counts, prefix, found = Counter[str](), "", []
        for block in self.blocks:
            number = ""
            if block is APPENDIX:
                counts, prefix = Counter(), "A"
            if isinstance(block, TextTable | Picture):
                word = "Table" if isinstance(block, TextTable) else "Figure"
                counts[word] += 1
                number = f"{word} {prefix}{counts[word]}."
            if not isinstance(block, Bullets) or block.items:
                found.append((block, number))
        return found
