"""The report of a description."""

from bayesmiss.comparison.describe import Description
from bayesmiss.report import description as text
from bayesmiss.report.contents import common
from bayesmiss.report.document import Block, Bullets, Document, Heading, Table


def document(result: Description, *, title: str | None = None) -> Document:
    rows = f"{result.patterns['rows'].sum():,} rows"
    subtitle = rows if result._setting is None else f"{result._setting.formula}; {rows}"
    return Document(
        title or "Missing data", subtitle, [Heading("The gaps"), *_blocks(result, pictures=True)]
    )


def brief(result: Description) -> list[Block]:
    return _blocks(result, pictures=False)


def _blocks(result: Description, *, pictures: bool) -> list[Block]:
    blocks = common.profile_blocks(result._profile, pictures=pictures)
    blocks.append(Bullets([f"Warning: {sentence}" for sentence in result.warnings]))
    if result.methods is not None:
        blocks += [Heading("Methods"), Bullets(text.method_items(result.methods))]
    if result.instruments is not None and len(result.instruments):
        blocks.append(Table(text.INSTRUMENTS, text.instrument_rows(result.instruments)))
    return blocks
