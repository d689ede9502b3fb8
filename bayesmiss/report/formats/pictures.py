"""Figures as files."""

import hashlib
import io
import os
import re
from pathlib import Path

from matplotlib import rc_context
from matplotlib.figure import Figure

from bayesmiss.data.atomic import replacing
from bayesmiss.errors import DataError


def image(figure: Figure, kind: str) -> bytes:
    """With no date and no random names in it, so that one result gives one report."""
    stream = io.BytesIO()
    undated = {"svg": {"Date": None, "Creator": None}, "pdf": {"CreationDate": None}}
    with rc_context({"svg.hashsalt": "bayesmiss", "svg.fonttype": "path", "pdf.fonttype": 42}):
        figure.savefig(stream, format=kind, dpi=220, metadata=undated.get(kind), facecolor="white")
    return stream.getvalue()


def beside(report: Path, figure: Figure, number: str, kind: str) -> str:
    """Write a figure in a folder beside the report, and return its relative path."""
    name = f"{_folder_name(report)}/figure-{number.split()[-1]}{kind}"
    try:
        (report.parent / name).parent.mkdir(exist_ok=True)
    except OSError as error:
        raise DataError(
            f"'{report}' cannot be written: {error.strerror}. Check the folder."
        ) from None
    with replacing(report.parent / name) as partial:
        partial.write_bytes(image(figure, kind))
    return name


def _folder_name(report: Path) -> str:
    """One that LaTeX and Markdown take as it is, and that no other report's name leads to."""
    if re.fullmatch(r"[\w-]+\.(md|tex)", report.name, re.ASCII):
        return f"{report.stem}-figures"
    plain = re.sub(r"[^\w-]", "_", report.stem, flags=re.ASCII)
    digest = hashlib.sha256(os.fsencode(report.name)).hexdigest()[:8]
    return f"{plain}-figures-{digest}"
