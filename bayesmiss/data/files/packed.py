"""A compressed file of one table."""

import bz2
import gzip
import lzma
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from bayesmiss.data.limits import require_few_bytes
from bayesmiss.errors import DataError, quoted

_OPENERS: dict[bytes, Any] = {b"\x1f\x8b\x08": gzip.open, b"\xfd7zXZ": lzma.open}
_OPENERS |= {b"BZh%d1AY" % level: bz2.open for level in range(1, 10)}
_WORKBOOK_PARTS = {"[Content_Types].xml", "mimetype", "xl/workbook.xml"}
_CHUNK = 2**24


@contextmanager
def unpacked(file: Path) -> Iterator[Path]:
    """The file itself, or what it holds in a folder that is then removed."""
    with ExitStack() as stack:
        if (found := _content(file, stack)) is None:
            yield file
            return
        name, stream = found
        inner = Path(stack.enter_context(TemporaryDirectory())) / f"table{Path(name).suffix}"
        with inner.open("wb") as out:
            while chunk := stream.read(_CHUNK):
                out.write(chunk)
                require_few_bytes(out.tell(), "Unpacked, it is over")
        yield inner


def _content(file: Path, stack: ExitStack) -> tuple[str, Any] | None:
    if file.is_fifo():
        return None
    with file.open("rb") as stream:
        start = stream.read(8)
    for mark, opener in _OPENERS.items():
        if start.startswith(mark):
            is_suffixed = file.suffix.lower() in (".gz", ".bz2", ".xz")
            return file.stem if is_suffixed else file.name, stack.enter_context(opener(file))
    if not start.startswith(b"PK\3\4"):
        return None
    archive = stack.enter_context(zipfile.ZipFile(file))
    require_few_bytes(sum(entry.file_size for entry in archive.infolist()), "Unpacked, it is")
    if _WORKBOOK_PARTS & set(archive.namelist()):
        return None
    # macOS adds files of its own, whose names start with a dot.
    names = [
        n for n in archive.namelist() if not n.endswith("/") and not Path(n).name.startswith(".")
    ]
    if len(names) != 1:
        raise DataError(
            f"It holds {len(names)} files ({quoted(names, most=4)}). Unpack it, and name the one "
            "to read."
        )
    return names[0], stack.enter_context(archive.open(names[0]))
