"""The files inside bags: SQLite, MCAP and ROS 1. Each is streamed and never written to.

Readers raise where a file is cut short, after they have yielded all that came before.
"""

import bz2
import io
import shutil
import sqlite3
import struct
from collections.abc import Callable, Collection, Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import IO, NamedTuple, Protocol

import lz4.frame
import zstandard
from mcap import records
from mcap.opcode import Opcode
from mcap.reader import SeekingReader
from mcap.stream_reader import StreamReader

from bayesgame_ros.numerics import NANOSECONDS

Message = tuple[str, int, bytes]
"""The topic, the time of arrival in nanoseconds, and the serialised data."""


class Topic(NamedTuple):
    name: str
    type: str
    definition: str = ""
    encoding: str = "cdr"
    """cdr, ros1, or one that cannot be decoded."""
    latched: bool = False
    distribution: str = ""
    """That of ROS, if the bag tells. Standard types differ between them."""


class Storage(Protocol):
    topics: list[Topic]
    count: int
    """The number of messages, or 0 if the file does not say."""
    damaged: bool

    def messages(self, topics: Collection[str]) -> Iterator[Message]: ...


def _is_latched(qos: object) -> bool:
    return "durability: 1" in str(qos) or "durability: transient_local" in str(qos)


class SqliteStorage:
    def __init__(self, path: Path, scratch: Path) -> None:
        journal = path.with_name(path.name + "-wal")
        self._uri = f"{path.absolute().as_uri()}?immutable=1"
        if journal.is_file() and journal.stat().st_size:  # After a crash the rest is in there.
            copies = [shutil.copyfile(each, scratch / each.name) for each in (path, journal)]
            self._uri = copies[0].as_uri()
        with path.open("rb") as file:
            page_size, pages = struct.unpack(">H10xI", file.read(32)[16:])
        self.damaged = path.stat().st_size < pages * (65536 if page_size == 1 else page_size)
        self.count, definitions = 0, {}
        with closing(self._connect()) as database:
            with suppress(sqlite3.DatabaseError):  # Older bags embed no types.
                query = "SELECT topic_type, encoded_message_definition FROM message_definitions"
                definitions = dict(database.execute(query))
            with suppress(sqlite3.DatabaseError):
                self.count = database.execute("SELECT max(id) FROM messages").fetchone()[0] or 0
            distribution = "humble"  # All later ones name themselves.
            with suppress(sqlite3.DatabaseError, TypeError):
                distribution = database.execute("SELECT ros_distro FROM schema").fetchone()[0]
            rows = database.execute("SELECT * FROM topics").fetchall()
        self._names = {row[0]: row[1] for row in rows}
        self.topics = [
            Topic(name, kind, definitions.get(kind, ""), encoding, _is_latched(rest), distribution)
            for _, name, kind, encoding, *rest in rows
        ]

    def messages(self, topics: Collection[str]) -> Iterator[Message]:
        chosen = ",".join(str(int(key)) for key, name in self._names.items() if name in topics)
        order = "id" if self.damaged else "timestamp, id"  # The index may be in the lost part.
        query = f"SELECT topic_id, timestamp, data FROM messages WHERE topic_id IN ({chosen})"
        with closing(self._connect()) as database:
            for topic, time, data in database.execute(f"{query} ORDER BY {order}"):
                yield self._names[topic], time, data

    def _connect(self) -> sqlite3.Connection:
        database = sqlite3.connect(self._uri, uri=True)
        database.execute("PRAGMA writable_schema = ON")  # Tolerates a file that is cut short.
        return database


class McapStorage:
    def __init__(self, path: Path, scratch: Path) -> None:
        self._path, self.count, self.damaged = path, 0, False
        schemas: dict[int, records.Schema] = {}
        channels: dict[int, records.Channel] = {}
        summary = None
        with path.open("rb") as file, suppress(Exception):  # A crash leaves no summary.
            summary = SeekingReader(file).get_summary()
        self._indexed = bool(summary and summary.chunk_indexes and summary.channels)
        if summary and self._indexed:
            schemas, channels = summary.schemas, summary.channels
            self.count = summary.statistics.message_count if summary.statistics else 0
        else:
            with suppress(Exception):  # `messages` meets the same damage, and reports it.
                for record in self._scan():
                    if isinstance(record, records.Schema):
                        schemas[record.id] = record
                    elif isinstance(record, records.Channel):
                        channels[record.id] = record
                    self.count += isinstance(record, records.Message)
            self.damaged = not channels and summary is None
        self._names = {key: channel.topic for key, channel in channels.items()}
        self.topics = []
        for channel in channels.values():
            schema = schemas.get(channel.schema_id)
            kind, text = (schema.name, schema.data.decode(errors="replace")) if schema else ("", "")
            latched = _is_latched(channel.metadata.get("offered_qos_profiles"))
            self.topics.append(Topic(channel.topic, kind, text, channel.message_encoding, latched))

    def messages(self, topics: Collection[str]) -> Iterator[Message]:
        if self._indexed:
            with self._path.open("rb") as file:
                for _, channel, message in SeekingReader(file).iter_messages(topics):
                    yield channel.topic, message.log_time, message.data
            return
        for record in self._scan():
            if isinstance(record, records.Message) and self._names[record.channel_id] in topics:
                yield self._names[record.channel_id], record.log_time, record.data

    def _scan(self) -> Iterator[records.McapRecord]:
        with self._path.open("rb") as file:
            try:
                yield from StreamReader(file).records
            except Exception:
                yield from StreamReader(io.BytesIO(_cut_chunk(file)), skip_magic=True).records
                raise


def _cut_chunk(file: IO[bytes]) -> bytes:
    """The whole records within the MCAP chunk that the file ends in, if it ends in one."""
    end, position = file.seek(0, io.SEEK_END), 8
    while position <= end:
        file.seek(position)
        opcode, length = struct.unpack("<BQ", file.read(9))
        position += 9 + length
    if opcode != Opcode.CHUNK:
        return b""
    compression = file.read(struct.unpack("<28xI", file.read(32))[0])
    unpack: dict[bytes, Callable[[bytes], bytes]] = {
        b"zstd": zstandard.ZstdDecompressor().decompressobj().decompress,
        b"lz4": lz4.frame.LZ4FrameDecompressor().decompress,
    }
    data, whole = unpack.get(compression, bytes)(file.read()[8:]), 0
    while (after := whole + 9 + int.from_bytes(data[whole + 1 : whole + 9], "little")) <= len(data):
        whole = after
    return data[:whole]


class Ros1Storage:
    """Read front to back: a crash leaves no index, and a whole index would not fit flat memory."""

    _MESSAGE, _CHUNK, _CONNECTION = b"\x02", b"\x05", b"\x07"

    def __init__(self, path: Path, scratch: Path) -> None:
        self._path, self.count = path, 0
        self._connections: dict[bytes, Topic] = {}
        with self._open() as file:
            index = int.from_bytes(next(self._records(file))[0]["index_pos"], "little")
            self.damaged = not 0 < index <= path.stat().st_size
            if not self.damaged:
                file.seek(index)
            with suppress(Exception):  # `messages` meets the same damage, and reports it.
                for header, data in self._records(file):
                    if header["op"] == self._CONNECTION:
                        fields = {k: v.decode(errors="replace") for k, v in _fields(data).items()}
                        self._connections[header["conn"]] = Topic(
                            header["topic"].decode(errors="replace"),
                            fields["type"].replace("/", "/msg/"),
                            fields["message_definition"],
                            "ros1",
                            fields.get("latching") == "1",
                        )
        self.topics = list(self._connections.values())

    def messages(self, topics: Collection[str]) -> Iterator[Message]:
        with self._open() as file:
            for header, data in self._records(file):
                if header["op"] == self._MESSAGE:
                    topic = self._connections[header["conn"]].name
                    if topic in topics:
                        seconds, nanoseconds = struct.unpack("<II", header["time"])
                        yield topic, seconds * NANOSECONDS + nanoseconds, data

    def _open(self) -> IO[bytes]:
        file = self._path.open("rb")
        file.readline()
        return file

    def _records(self, file: IO[bytes]) -> Iterator[tuple[dict[str, bytes], bytes]]:
        while size := file.read(4):
            header = _fields(file.read(struct.unpack("<I", size)[0]))
            (length,) = struct.unpack("<I", file.read(4))
            data = file.read(length)
            if header["op"] == self._CHUNK:
                unpack = {b"bz2": bz2.decompress, b"lz4": lz4.frame.decompress}
                plain = unpack.get(header["compression"], bytes)(data)
                yield from self._records(io.BytesIO(plain))
            elif len(data) == length:
                yield header, data
            if len(data) < length:
                raise EOFError


def _fields(block: bytes) -> dict[str, bytes]:
    fields, position = {}, 0
    while position < len(block):
        (size,) = struct.unpack_from("<I", block, position)
        name, _, value = block[position + 4 : position + 4 + size].partition(b"=")
        fields[name.decode()] = value
        position += 4 + size
    return fields


BY_MAGIC: dict[bytes, Callable[[Path, Path], Storage]] = {
    b"SQLite format 3": SqliteStorage,
    b"\x89MCAP": McapStorage,
    b"#ROSBAG V2": Ros1Storage,
}
