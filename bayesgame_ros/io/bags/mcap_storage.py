"""Reads the .mcap files of ROS 2: by their index, or from front to back if a crash left none."""

import io
import struct
from collections.abc import Collection, Iterator
from contextlib import suppress
from pathlib import Path
from typing import IO

import lz4.frame
import zstandard
from mcap import records
from mcap.opcode import Opcode
from mcap.reader import SeekingReader
from mcap.stream_reader import StreamReader

from bayesgame_ros.io.bags.storage import is_latched
from bayesgame_ros.io.messages.topics import Message, Topic

_MAGIC_SIZE = 8  # The bytes before the first record.
_RECORD_HEADER = struct.Struct("<BQ")  # The opcode, and the length of what follows.
_CHUNK_HEADER = struct.Struct("<28xI")  # It ends with the length of the compression's name.
_LENGTH_SIZE = 8  # The bytes between that name and the chunk's data.


class McapStorage:
    """A `Storage` for one MCAP file."""

    def __init__(self, path: Path, scratch: Path) -> None:
        self._path = path
        self.count = 0
        self.damaged = False
        self._schemas: dict[int, records.Schema] = {}
        self._channels: dict[int, records.Channel] = {}

        summary = None
        with path.open("rb") as file, suppress(Exception):  # A crash leaves no summary.
            summary = SeekingReader(file).get_summary()
        self._is_indexed = bool(summary and summary.chunk_indexes and summary.channels)
        if summary and self._is_indexed:
            self._schemas = summary.schemas
            self._channels = summary.channels
            self.count = summary.statistics.message_count if summary.statistics else 0
        else:
            with suppress(Exception):  # `messages` meets the same damage, and reports it.
                self._scan_for_topics()
            self.damaged = not self._channels and summary is None
        self.topics = [self._topic_of(channel) for channel in self._channels.values()]

    def messages(self, topics: Collection[str]) -> Iterator[Message]:
        """Yield the messages of these topics."""
        if self._is_indexed:
            with self._path.open("rb") as file:
                for _, channel, message in SeekingReader(file).iter_messages(topics):
                    yield channel.topic, message.log_time, message.data
            return
        for record in self._records():
            if isinstance(record, records.Message):
                topic = self._channels[record.channel_id].topic
                if topic in topics:
                    yield topic, record.log_time, record.data

    def _scan_for_topics(self) -> None:
        """Find what the summary would have told."""
        for record in self._records():
            if isinstance(record, records.Schema):
                self._schemas[record.id] = record
            elif isinstance(record, records.Channel):
                self._channels[record.id] = record
            elif isinstance(record, records.Message):
                self.count += 1

    def _topic_of(self, channel: records.Channel) -> Topic:
        schema = self._schemas.get(channel.schema_id)
        return Topic(
            name=channel.topic,
            type=schema.name if schema else "",
            definition=schema.data.decode(errors="replace") if schema else "",
            encoding=channel.message_encoding,
            latched=is_latched(channel.metadata.get("offered_qos_profiles")),
        )

    def _records(self) -> Iterator[records.McapRecord]:
        """Yield all records from front to back, with those of a last chunk that is cut short."""
        with self._path.open("rb") as file:
            try:
                yield from StreamReader(file).records
            except Exception:
                salvaged = io.BytesIO(_salvage_last_chunk(file))
                yield from StreamReader(salvaged, skip_magic=True).records
                raise


def _salvage_last_chunk(file: IO[bytes]) -> bytes:
    """Return the whole records within the chunk that the file ends in, if it ends in one."""
    if _seek_cut_record(file) != Opcode.CHUNK:
        return b""
    (name_length,) = _CHUNK_HEADER.unpack(file.read(_CHUNK_HEADER.size))
    compression = file.read(name_length)
    data = file.read()[_LENGTH_SIZE:]
    # Unlike the plain functions, these decompressors return what they have when the data end.
    if compression == b"zstd":
        data = zstandard.ZstdDecompressor().decompressobj().decompress(data)
    elif compression == b"lz4":
        data = lz4.frame.LZ4FrameDecompressor().decompress(data)
    return _whole_records(data)


def _seek_cut_record(file: IO[bytes]) -> int:
    """Move to the content of the record that runs past the file's end, and return its opcode."""
    end = file.seek(0, io.SEEK_END)
    position = _MAGIC_SIZE
    while True:
        file.seek(position)
        opcode, length = _RECORD_HEADER.unpack(file.read(_RECORD_HEADER.size))
        position += _RECORD_HEADER.size + length
        if position > end:
            return int(opcode)


def _whole_records(data: bytes) -> bytes:
    """Return a run of records without the last one, if that is cut short."""
    position = 0
    while position + _RECORD_HEADER.size <= len(data):
        _, length = _RECORD_HEADER.unpack_from(data, position)
        end = position + _RECORD_HEADER.size + length
        if end > len(data):
            break
        position = end
    return data[:position]
