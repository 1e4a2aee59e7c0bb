"""Bags as logs: a folder or a single file, split or compressed. metadata.yaml is never needed."""

import re
import shutil
import tempfile
from collections.abc import Callable, Collection, Iterator, Sequence
from pathlib import Path
from typing import Any

import zstandard

from bayesgame_ros.errors import InputError
from bayesgame_ros.findings import Finding
from bayesgame_ros.io.bags.storage import BY_MAGIC, Message, Storage, Topic
from bayesgame_ros.io.messages.fields import Extractor
from bayesgame_ros.io.messages.message_types import decoder, message_files
from bayesgame_ros.io.tables.table_files import table_files
from bayesgame_ros.signals.mapping import Record, SignalMap, Stream

SUFFIXES = (".db3", ".mcap", ".bag", ".zstd")
_METADATA = "metadata.yaml"
_ZSTD = b"\x28\xb5\x2f\xfd"


def is_bag(path: Path) -> bool:
    if path.is_dir():
        return bool(_bag_files(path)) or not table_files(path)
    if path.suffix in SUFFIXES or path.name == _METADATA:
        return True
    return _magic(path).startswith(tuple(BY_MAGIC))


class BagLog:
    def __init__(self, path: Path, types: Sequence[Path] = ()) -> None:
        """`types` are folders with .msg files."""
        self.path, self.progress, self.types = path, 0.0, types
        self._definitions = message_files(types, path.parent if path.name == _METADATA else path)
        self.notices: list[Finding] = []
        self._extractors: list[Extractor] = []
        self._scratch = tempfile.TemporaryDirectory(prefix="bayesgame")
        opened = [(file, self._open(file)) for file in _bag_files(path)]
        self._storages = [(file, storage) for file, storage in opened if storage]
        if not self._storages:
            self.close()
            raise InputError(
                "it holds no readable .db3, .mcap or .bag file; give a bag, a table, or a folder "
                "of tables"
            )
        self.topics = {topic.name: topic for _, s in self._storages for topic in s.topics}

    @property
    def warnings(self) -> list[str]:
        return [notice.text for notice in self.notices]

    def select(self, mapping: SignalMap) -> tuple[list[Stream], Iterator[Record]]:
        found = [(stream, self._find(stream)) for stream in mapping.streams]
        present = [(stream, topic) for stream, topic in found if topic]
        return [stream for stream, _ in present], self._records(present)

    def findings(self) -> list[Finding]:
        return [finding for extract in self._extractors for finding in extract.findings()]

    def messages(self, topics: Collection[str]) -> Iterator[Message]:
        total, seen = sum(storage.count for _, storage in self._storages), 0
        for file, storage in self._storages:
            try:
                for topic, time, data in storage.messages(topics):
                    seen += 1
                    self.progress = seen / total if total else 0.0
                    if data[:4] == _ZSTD:
                        data = zstandard.ZstdDecompressor().decompressobj().decompress(data)
                    yield topic, time, data
            except Exception:  # Each storage and compressor has its own error for a cut.
                self._warn_of_damage(file)

    def decoder(self, topic: Topic) -> Callable[[bytes], Any]:
        return decoder(topic, self._definitions)

    def close(self) -> None:
        self._scratch.cleanup()

    def _records(self, present: list[tuple[Stream, Topic]]) -> Iterator[Record]:
        self._extractors = [Extractor(stream) for stream, _ in present]
        decoders = {topic.name: self.decoder(topic) for _, topic in present}
        readers = {
            name: [k for k, (_, t) in enumerate(present) if t.name == name] for name in decoders
        }
        unreadable: set[str] = set()
        for topic, time, data in self.messages(readers):
            try:
                message = decoders[topic](data)
            except Exception:  # Bad bytes fail in many ways.
                unreadable.add(topic)
                yield from ((k, 0, time, "unreadable") for k in readers[topic])
                continue
            for k in readers[topic]:
                stamp, readings = (extract := self._extractors[k])(message)
                if readings == "missing field":
                    raise InputError(f"{topic}: {extract.problem}")
                if isinstance(readings, str):
                    text = f"A message on {topic} was dropped: {extract.problem}."
                    self._notify(Finding("message_dropped", text, subject=topic))
                if readings is not None:
                    yield k, stamp, time, readings
        for (_, recorded), extract in zip(present, self._extractors):
            if extract.problem and not extract.succeeded:
                raise InputError(f"{recorded.name}: {extract.problem}")
            if recorded.name in unreadable and not extract.succeeded:
                raise InputError(
                    f"{recorded.name}: no message fits the definition of {recorded.type}; give "
                    "the .msg files that it was recorded with, beside it or in signals.types"
                )

    def _find(self, stream: Stream) -> Topic | None:
        """By its whole name, or else by its end, so that a namespace need not be spelled out."""
        wanted = stream.topic.lstrip("~/")
        matches = [name for name in self.topics if name.lstrip("/") == wanted]
        if not matches and not stream.topic.startswith("/"):
            matches = [name for name in self.topics if name.endswith(f"/{wanted}")]
        if len(matches) > 1:
            raise InputError(f"'{wanted}' may be {' or '.join(matches)}; give the whole topic name")
        if not matches and stream.optional:
            text = f"The bag has no topic '{wanted}', so the reference is zero."
            self._notify(Finding("reference_absent", text, subject=stream.channels[0].key))
        elif not matches:
            raise InputError(
                f"it has no topic '{stream.topic}'; its topics are "
                f"{', '.join(sorted(self.topics)) or 'none'}. Name the right one under signals"
            )
        return self.topics[matches[0]] if matches else None

    def _open(self, file: Path) -> Storage | None:
        plain, scratch = file, Path(self._scratch.name)
        try:
            if _magic(file).startswith(_ZSTD):
                plain = scratch / file.stem
                with file.open("rb") as packed, plain.open("wb") as unpacked:
                    shutil.copyfileobj(zstandard.ZstdDecompressor().stream_reader(packed), unpacked)
            kinds = [kind for magic, kind in BY_MAGIC.items() if _magic(plain).startswith(magic)]
            storage: Storage = kinds[0](plain, scratch)
        except PermissionError:
            raise
        except Exception:  # A split that a crash left empty must not cost the others.
            self._warn_of_damage(file)
            return None
        if storage.damaged:
            self._warn_of_damage(file)
        return storage

    def _warn_of_damage(self, file: Path) -> None:
        text = f"{file.name} is cut short or damaged; only its readable part is used."
        self._notify(Finding("bag_damaged", text, subject=file.name))

    def _notify(self, notice: Finding) -> None:
        """Keep the first notice of each code and subject."""
        known = [(each.code, each.subject) for each in self.notices]
        if (notice.code, notice.subject) not in known:
            self.notices.append(notice)


def _magic(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(16)


def _bag_files(path: Path) -> list[Path]:
    """The splits, in the order of their numbers."""
    folder = path.parent if path.name == _METADATA else path
    if not folder.is_dir():
        return [path]
    files = [file for file in folder.iterdir() if file.suffix in SUFFIXES and file.is_file()]
    files = [file for file in files if file.with_suffix("") not in files]
    return sorted(files, key=lambda file: re.sub(r"\d+", lambda m: m[0].zfill(20), file.name))
