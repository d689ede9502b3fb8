"""The layout of a set of imputations."""

from bayesmiss.errors import listing
from bayesmiss.records.imputations import ImputationsRecord
from bayesmiss.report.document import Bullets, Document, Paragraph, Part


def document(result: ImputationsRecord) -> Document:
    frames = result.frames
    filled = listing(result.findings.diagnostics["imputed"], most=60)
    passed_over = [f"'{name}' {reason}." for name, reason in result.passed_over.items()]
    parts: list[Part] = [
        Paragraph(f"{len(frames)} imputations of {len(frames[0]):,} rows. Imputed: {filled}."),
        Bullets(passed_over, "Passed over"),
        Bullets(result.findings.notes, "Notes"),
        Bullets(result.findings.warnings, "Warnings"),
    ]
    return Document("Imputations", "", parts)
