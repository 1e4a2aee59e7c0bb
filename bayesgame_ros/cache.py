"""The folder for what is slow to make and can be made again."""

import atexit
import hashlib
import os
import shutil
import stat
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path


def is_writable(directory: Path) -> bool:
    """It is made if it is missing."""
    try:
        directory.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=directory).close()
    except OSError:
        return False
    return True


@cache
def cache_directory() -> Path:
    """Without a home that can be written to, it lies among the temporary files."""
    base = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    directory = Path(os.environ.get("BAYESGAME_CACHE") or Path(base, "bayesgame_ros"))
    if not str(directory).startswith("~") and is_writable(directory):
        return directory
    with suppress(AttributeError, OSError):
        directory = Path(tempfile.gettempdir(), f"bayesgame_ros-{os.getuid()}")
        directory.mkdir(0o700, exist_ok=True)
        found = directory.lstat()  # Code is run from there, so nobody else may write to it.
        if found.st_uid == os.getuid() and found.st_mode == stat.S_IFDIR | 0o700:
            return directory
    temporary = tempfile.mkdtemp("bayesgame")
    atexit.register(shutil.rmtree, temporary, ignore_errors=True)
    return Path(temporary)


@cache
def source_digest(*patterns: str) -> str:
    """Of the package's files that match. It changes whenever their code does."""
    files = sorted(file for pattern in patterns for file in Path(__file__).parent.glob(pattern))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()
