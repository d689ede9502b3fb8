"""A result on one screen: the answer, one table, the warnings that matter and what to do next."""

from collections.abc import Sequence
from dataclasses import dataclass

from bayesmiss.report.document import Block, Bullets, Paragraph, TextTable
from bayesmiss.report.formats.terminal import aligned, join, section, wrapped

_LINES = 40
_LINES_OF_WARNINGS = 6  # that are shown even if the screen is full


FULL = "summary(full=True), or --full, for everything"


@dataclass(frozen=True)
class Glance:
    answer: str
    context: Sequence[str]
    tables: Sequence[TextTable]
    verdict: Sequence[str] = ()
    warnings: Sequence[str] = ()  # the gravest first
    steps: Sequence[str] = (FULL,)  # what to call next
    skipped: Sequence[str] = ()

    def text(self) -> str:
        before = [
            wrapped(self.answer, "", ""),
            [line for said in self.context for line in wrapped(said)],
            *(
                [*wrapped(table.caption), *aligned(table.rows, table.drawn)]
                for table in self.tables
            ),
            wrapped(f"Verdict: {' '.join(self.verdict)}") if self.verdict else [],
            section("Skipped", self.skipped),
        ]
        after = wrapped(f"Next: {'; '.join(self.steps)}.")
        room = _LINES - len(join(*before, after).splitlines()) - 1
        return join(*before, self._warnings_within(max(room, _LINES_OF_WARNINGS)), after)

    def blocks(self) -> list[Block]:
        """For a notebook, which can scroll, and so has every warning."""
        return [
            Paragraph("", self.answer),
            *map(Paragraph, self.context),
            *self.tables,
            *([Paragraph(" ".join(self.verdict), "Verdict:")] if self.verdict else []),
            Bullets([f"Skipped: {said}" for said in self.skipped]),
            Bullets([f"Warning: {said}" for said in self.warnings]),
            Paragraph(f"{'; '.join(self.steps)}.", "Next:"),
        ]

    def _warnings_within(self, room: int) -> list[str]:
        for count in range(len(self.warnings), 0, -1):
            left = len(self.warnings) - count
            title = f"Warnings (and {left} more in the full summary)" if left else "Warnings"
            if len(lines := section(title, self.warnings[:count])) <= room or count == 1:
                return lines
        return []
