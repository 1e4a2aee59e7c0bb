"""The files that keep machine code between runs."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

from bayesgame_ros.support.cache import cache_directory, digest, read_entry, write_entry
from bayesgame_ros.support.files import file_lock

_PACKAGE = Path(__file__).parents[1]
_LOCK_TIMEOUT = 120.0  # Seconds to wait for another process, which may have been suspended.


class Slot:
    """The place of one function's machine code, for one choice of its arguments' types.

    Each installation has a folder for each kind of processor. In it, a new version of a function
    replaces the older ones, while other installations keep theirs.
    """

    def __init__(self, processor: str, name: str, fingerprint: str, types: str) -> None:
        installation = digest((str(_PACKAGE), sys.prefix, processor))
        self._folder = cache_directory() / "compiled" / installation
        self._name = name
        self._version = f"{name}-{fingerprint}-"
        self._path = self._folder / f"{self._version}{types}"

    def read(self) -> bytes:
        """Return what is stored. Raises OSError if there is nothing."""
        return read_entry(self._path)

    def write(self, data: bytes) -> None:
        """Store the data, and remove what they make stale."""
        for path in self._folder.glob(f"{self._name}-*"):
            if not path.name.startswith(self._version):
                _remove(path)
        _remove_old_format()
        write_entry(self._path, data)

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other processes from compiling the same. Without file locks, they merely may."""
        path = self._path.with_name(f"{self._path.name}.lock")
        with file_lock(path, _LOCK_TIMEOUT):
            try:
                yield
            finally:
                _remove(path)


@cache
def _remove_old_format() -> None:
    """Earlier releases used Numba's own cache, which lies beside the sources."""
    for path in _PACKAGE.rglob("__pycache__/*.nb[ic]"):
        _remove(path)


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()
