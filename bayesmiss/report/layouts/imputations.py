"""The layout of a set of imputations."""

from typing import Any

from bayesmiss.errors import listing
from bayesmiss.report.document import Bullets, Document, Paragraph, Part


def document(result: Any) -> Document:
    """``result`` is a :class:`bayesmiss.Imputations`, which is never saved and so has no record."""
    filled = listing(result.diagnostics["imputed"], most=60)
    passed_over = [f"'{name}' {reason}." for name, reason in result.passed_over.items()]
    parts: list[Part] = [
        Paragraph(f"{len(result)} imputations of {len(result[0]):,} rows. Imputed: {filled}."),
        Bullets(passed_over, "Passed over"),
        Bullets(result.notes, "Notes"),
        Bullets(result.warnings, "Warnings"),
    ]
    return Document("Imputations", "", parts)
