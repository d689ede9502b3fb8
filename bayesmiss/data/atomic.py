"""Writing a file so that a failure leaves the old one whole."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from bayesmiss.errors import DataError


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a path beside ``path``, which takes its place once it has been written."""
    target = path.expanduser().resolve()
    partial = target.with_name(f".{secrets.token_hex(6)}.partial")
    try:
        # A new file could take its place all the same, but its owner meant to keep it.
        if target.is_file() and not (os.access(target, os.W_OK) and target.stat().st_mode & 0o222):
            raise DataError(f"'{path}' is write-protected. Choose another name, or unprotect it.")
        yield partial
        with partial.open("rb+") as written:
            os.fsync(written.fileno())
        if target.is_file():
            partial.chmod(target.stat().st_mode)
        partial.replace(target)
    except OSError as error:
        raise DataError(
            f"'{path}' cannot be written: {error.strerror or error}. Check the folder, its space, "
            "and that no other program has the file open."
        ) from None
    finally:
        with suppress(OSError):
            partial.unlink()
