"""Figures as files."""

import io
import re
import warnings
from pathlib import Path

from matplotlib import rc_context
from matplotlib.figure import Figure

from bayesmiss.data.atomic import replacing
from bayesmiss.errors import DataError


def image(figure: Figure, kind: str) -> bytes:
    """With no date and no random names in it, so that one result gives one report."""
    stream, undated = (
        io.BytesIO(),
        {"svg": {"Date": None, "Creator": None}, "pdf": {"CreationDate": None}},
    )
    with (
        rc_context({"svg.hashsalt": "bayesmiss", "svg.fonttype": "path", "pdf.fonttype": 42}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("once", "Glyph")
        figure.savefig(stream, format=kind, dpi=220, metadata=undated.get(kind), facecolor="white")
    return stream.getvalue()


def beside(report: Path, figure: Figure, number: str, kind: str) -> str:
    """Write a figure in a folder beside the report, and return its relative path."""
    stem = re.sub(
        r"[^A-Za-z0-9-]", lambda m: "-" if m[0].isascii() else f"{ord(m[0]):x}", report.stem
    )
    name = f"{stem}-figures/figure-{number.split()[-1]}{kind}"
    try:
        (report.parent / name).parent.mkdir(exist_ok=True)
    except OSError as error:
        raise DataError(
            f"'{report}' cannot be written: {error.strerror}. Check the folder."
        ) from None
    with replacing(report.parent / name) as partial:
        partial.write_bytes(image(figure, kind))
    return name
