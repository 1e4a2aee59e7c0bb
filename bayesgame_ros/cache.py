"""The folder for what is slow to make and can be made again."""

import atexit
import hashlib
import os
import shutil
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path


@cache
def cache_directory() -> Path:
    """Without a home that can be written to, a temporary one that lasts as long as the process."""
    with suppress(OSError, RuntimeError):
        given, base = os.environ.get("BAYESGAME_CACHE"), os.environ.get("XDG_CACHE_HOME")
        directory = Path(given or Path(base or Path.home() / ".cache") / "bayesgame_ros")
        directory.mkdir(parents=True, exist_ok=True)
        if os.access(directory, os.W_OK):
            return directory
    temporary = tempfile.mkdtemp("bayesgame")
    atexit.register(shutil.rmtree, temporary, ignore_errors=True)
    return Path(temporary)


@cache
def source_digest(*patterns: str) -> str:
    """Of the package's files that match. It changes whenever their code does."""
    files = sorted(file for pattern in patterns for file in Path(__file__).parent.glob(pattern))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()
