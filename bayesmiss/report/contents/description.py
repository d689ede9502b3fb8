"""The report of a description."""

from bayesmiss.records.description import DescriptionRecord
from bayesmiss.report.contents import common
from bayesmiss.report.document import Block, Bullets, Document, Heading, TextTable
from bayesmiss.report.summaries import description as text
from bayesmiss.report.tables.attendance import attendance_table


def document(result: DescriptionRecord, *, title: str | None = None) -> Document:
    rows = f"{result.patterns['rows'].sum():,} rows"
    subtitle = rows if result.setting is None else f"{result.setting.formula}; {rows}"
    return Document(
        title or "Missing data", subtitle, [Heading("The gaps"), *_blocks(result, pictures=True)]
    )


def brief(result: DescriptionRecord) -> list[Block]:
    return _blocks(result, pictures=False)


def _blocks(result: DescriptionRecord, *, pictures: bool) -> list[Block]:
    setting = result.setting
    blocks = common.profile_blocks(result.profile, result.labels, setting, pictures=pictures)
    if setting is not None and setting.visits is not None:
        blocks.insert(0, attendance_table(setting))
    else:
        rows = text.count_rows(result.profile, result.labels)
        blocks.append(TextTable("Missing values in each column.", rows))
    blocks.append(Bullets([f"Warning: {sentence}" for sentence in result.warnings]))
    if result.methods is not None:
        blocks += [Heading("Methods"), Bullets(text.method_items(result.methods))]
    if result.instruments is not None and len(result.instruments):
        blocks.append(TextTable(text.INSTRUMENTS, text.instrument_rows(result.instruments)))
    return blocks
