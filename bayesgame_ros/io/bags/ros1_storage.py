"""Reads the .bag files of ROS 1.

They are read from front to back: a crash leaves no index, and a whole index would make the memory
grow with the bag. A record is a header of name=value fields and then data, each after its length.
"""

import bz2
import io
import struct
from collections.abc import Collection, Iterator
from contextlib import suppress
from pathlib import Path
from typing import IO

import lz4.frame

from bayesgame_ros.io.messages.topics import Message, Topic
from bayesgame_ros.numerics import NANOSECONDS

# The kinds of records, as the field `op` of their headers gives them.
_MESSAGE = b"\x02"
_CHUNK = b"\x05"
_CONNECTION = b"\x07"

_LENGTH = struct.Struct("<I")
_TIME = struct.Struct("<II")  # Seconds and nanoseconds.

_Header = dict[str, bytes]


class Ros1Storage:
    """A `Storage` for one bag of ROS 1."""

    def __init__(self, path: Path, scratch: Path) -> None:
        self._path = path
        self.count = 0
        self._connections: dict[bytes, Topic] = {}
        with self._open() as file:
            bag_header, _ = next(_records(file))
            index_position = int.from_bytes(bag_header["index_pos"], "little")
            self.damaged = not 0 < index_position <= path.stat().st_size
            if not self.damaged:  # The index repeats the connections, which saves a whole pass.
                file.seek(index_position)
            with suppress(Exception):  # `messages` meets the same damage, and reports it.
                for header, data in _records(file):
                    if header["op"] == _CONNECTION:
                        self._connections[header["conn"]] = _topic_of(header, data)
        self.topics = list(self._connections.values())

    def messages(self, topics: Collection[str]) -> Iterator[Message]:
        """Yield the messages of these topics, in the order in which they were written."""
        with self._open() as file:
            for header, data in _records(file):
                if header["op"] != _MESSAGE:
                    continue
                topic = self._connections[header["conn"]].name
                if topic in topics:
                    seconds, nanoseconds = _TIME.unpack(header["time"])
                    yield topic, seconds * NANOSECONDS + nanoseconds, data

    def _open(self) -> IO[bytes]:
        """Open the file at its first record, which follows a line with the version."""
        file = self._path.open("rb")
        file.readline()
        return file


def _records(file: IO[bytes]) -> Iterator[tuple[_Header, bytes]]:
    """Yield the header and the data of each whole record. A chunk is replaced by its records."""
    while True:
        start = file.read(_LENGTH.size)
        if not start:
            return
        (header_length,) = _LENGTH.unpack(start)
        header = _parse_fields(file.read(header_length))
        (data_length,) = _LENGTH.unpack(file.read(_LENGTH.size))
        data = file.read(data_length)
        is_whole = len(data) == data_length
        if header["op"] == _CHUNK:
            yield from _records(io.BytesIO(_decompress(data, header["compression"])))
        elif is_whole:
            yield header, data
        if not is_whole:
            raise EOFError


def _decompress(data: bytes, compression: bytes) -> bytes:
    if compression == b"bz2":
        return bz2.decompress(data)
    if compression == b"lz4":
        return bytes(lz4.frame.decompress(data))
    return data


def _parse_fields(block: bytes) -> _Header:
    fields = {}
    position = 0
    while position < len(block):
        (length,) = _LENGTH.unpack_from(block, position)
        start = position + _LENGTH.size
        position = start + length
        name, _, value = block[start:position].partition(b"=")
        fields[name.decode()] = value
    return fields


def _topic_of(header: _Header, data: bytes) -> Topic:
    """Return the topic of a connection record, with its type named as in ROS 2."""
    fields = {name: value.decode(errors="replace") for name, value in _parse_fields(data).items()}
    return Topic(
        name=header["topic"].decode(errors="replace"),
        type=fields["type"].replace("/", "/msg/"),
        definition=fields["message_definition"],
        encoding="ros1",
        latched=fields.get("latching") == "1",
    )
