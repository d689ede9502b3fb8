"""PyTensor and ArviZ write under the home folder as they are imported, and fail if they cannot."""

import atexit
import os
import shutil
import tempfile
from pathlib import Path


def find_writable_folders() -> None:
    """Where their usual folders cannot be written, give them one that lasts for this process."""
    home = Path(os.path.expanduser("~"))
    flags = os.environ.get("PYTENSOR_FLAGS", "")
    has_own = "compiledir" in flags or (home / ".pytensorrc").is_file()
    if not has_own and not _is_writable(home / ".pytensor"):
        os.environ["PYTENSOR_FLAGS"] = f"{flags},base_compiledir={_scratch()}".lstrip(",")
    if not _is_writable(Path(os.environ.get("XDG_CACHE_HOME") or home / ".cache")):
        os.environ["XDG_CACHE_HOME"] = _scratch()


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def _scratch() -> str:
    folder = tempfile.mkdtemp(prefix="bayesmiss-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder
