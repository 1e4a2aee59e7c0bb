"""Finds the files of a bag, and opens each as the format that its first bytes show."""

import re
import shutil
from collections.abc import Callable
from pathlib import Path

import zstandard

from bayesgame_ros.io.bags.mcap_storage import McapStorage
from bayesgame_ros.io.bags.ros1_storage import Ros1Storage
from bayesgame_ros.io.bags.sqlite_storage import SqliteStorage
from bayesgame_ros.io.bags.storage import Storage

BY_MAGIC: dict[bytes, Callable[[Path, Path], Storage]] = {
    b"SQLite format 3": SqliteStorage,
    b"\x89MCAP": McapStorage,
    b"#ROSBAG V2": Ros1Storage,
}
"""Each format by a file's first bytes. It is made from the file and a folder for scratch files."""

ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
"""The first bytes of a file or a message that rosbag2 has compressed."""

_SUFFIXES = (".db3", ".mcap", ".bag", ".zstd")
_METADATA = "metadata.yaml"
_MAGIC_SIZE = 16
_NUMBER_WIDTH = 20  # Numbers in names are padded to this width, so that they sort by value.


def is_bag_file(path: Path) -> bool:
    """Return whether a file belongs to a bag, by its name or its first bytes."""
    if path.suffix in _SUFFIXES or path.name == _METADATA:
        return True
    return _first_bytes(path).startswith(tuple(BY_MAGIC))


def bag_root(path: Path) -> Path:
    """Return the folder or the single file that is the bag. metadata.yaml stands for its folder."""
    return path.parent if path.name == _METADATA else path


def bag_files(path: Path) -> list[Path]:
    """Return the files that a bag was split into, in the order of their numbers."""
    root = bag_root(path)
    if not root.is_dir():
        return [path]
    files = [file for file in root.iterdir() if file.suffix in _SUFFIXES and file.is_file()]
    # A compressed file is left out if it lies beside its own unpacked copy.
    distinct = [file for file in files if file.with_suffix("") not in files]
    return sorted(distinct, key=_natural_order)


def open_storage(file: Path, scratch: Path) -> Storage:
    """Open one file of a bag. A compressed one is first unpacked into `scratch`."""
    if _first_bytes(file).startswith(ZSTD_MAGIC):
        unpacked = scratch / file.stem
        with file.open("rb") as source, unpacked.open("wb") as target:
            shutil.copyfileobj(zstandard.ZstdDecompressor().stream_reader(source), target)
        file = unpacked
    first_bytes = _first_bytes(file)
    for magic, storage_class in BY_MAGIC.items():
        if first_bytes.startswith(magic):
            return storage_class(file, scratch)
    raise ValueError(f"{file} is in no known format")


def _first_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_MAGIC_SIZE)


def _natural_order(file: Path) -> str:
    return re.sub(r"\d+", lambda number: number[0].zfill(_NUMBER_WIDTH), file.name)
