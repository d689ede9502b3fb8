"""Writing a file so that a failure leaves the old one whole, and the data are never replaced."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from bayesmiss.errors import DataError

# The data files that this process has read. A frame cannot carry its own, since a merge drops it.
_DATA_FILES: dict[Path, os.stat_result] = {}


def protect(data_file: Path) -> None:
    """From now on, refuse to write over this file."""
    _DATA_FILES[data_file.resolve()] = data_file.stat()


def _holds_data(target: Path) -> bool:
    """Whether it is a protected file: under any name or link, edited since, or moved."""
    now = target.stat()
    for path, then in list(_DATA_FILES.items()):
        # The time tells a moved file from a new one that was given a deleted file's number.
        if os.path.samestat(now, then) and now.st_mtime_ns == then.st_mtime_ns:
            return True
        with suppress(OSError):
            if path.samefile(target):
                return True
    return False


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a path beside ``path``, which takes its place once it has been written."""
    target = path.expanduser().resolve()
    partial = target.with_name(f".{secrets.token_hex(6)}.partial")
    try:
        if not target.exists():
            _DATA_FILES.pop(target, None)
        elif _holds_data(target):
            raise DataError(f"'{path}' is a file that data were read from. Choose another name.")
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
