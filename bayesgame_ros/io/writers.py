"""Writes bags and CSV files."""

import csv
from collections.abc import Iterable
from pathlib import Path
from typing import IO, Any

from rosbags import interfaces
from rosbags.rosbag2 import StoragePlugin, Writer

from bayesgame_ros.errors import InputError
from bayesgame_ros.game.sample import Sample
from bayesgame_ros.io.bags.storage import Topic
from bayesgame_ros.io.messages.message_types import store_with
from bayesgame_ros.numerics import NANOSECONDS
from bayesgame_ros.signals.mapping import SignalMap


class BagWriter:
    """A rosbag2 folder. Use it with `contextlib.closing`."""

    def __init__(self, path: Path, topics: Iterable[Topic], storage: str = "sqlite3") -> None:
        if path.exists():
            raise InputError(f"{path} exists already; remove it or choose another path")
        self._writer = Writer(path, version=8, storage_plugin=StoragePlugin[storage.upper()])
        self._writer.open()
        self._connections = {
            topic.name: self._writer.add_connection(
                "/" + topic.name.lstrip("~/"),
                topic.type,
                typestore=store_with(topic.type),
                offered_qos_profiles=[_latched()] if topic.latched else [],
            )
            for topic in topics
        }

    def write(self, topic: str, time: int, data: bytes) -> None:
        self._writer.write(self._connections[topic], time, data)

    def write_message(self, topic: str, time: int, message: Any) -> None:
        kind = self._connections[topic].msgtype
        self.write(topic, time, store_with(kind).serialize_cdr(message, kind))

    def close(self) -> None:
        self._writer.close()


class CsvWriter:
    """Writes text so that a spreadsheet does not take it for a formula."""

    def __init__(self, file: IO[str]) -> None:
        self._writer = csv.writer(file, lineterminator="\n")

    def write(self, cells: Iterable[object]) -> None:
        self._writer.writerow(map(_inert, cells))


def write_samples(path: Path, mapping: SignalMap, samples: Iterable[Sample]) -> None:
    if path.exists():
        raise InputError(f"{path} exists already; remove it or choose another path")
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = CsvWriter(file)
        writer.write(["time", *(channel.column for channel in mapping.channels)])
        for sample in samples:
            writer.write(
                [sample.stamp / NANOSECONDS, *mapping.to_readings(sample, mapping.channels)]
            )


def _inert(cell: object) -> object:
    risky = isinstance(cell, str) and cell.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{cell}" if risky else cell


def _latched() -> Any:
    never = interfaces.QosTime(0, 0)
    return interfaces.Qos(
        interfaces.QosHistory.KEEP_LAST,
        1,
        interfaces.QosReliability.RELIABLE,
        interfaces.QosDurability.TRANSIENT_LOCAL,
        never,
        never,
        interfaces.QosLiveliness.AUTOMATIC,
        never,
        False,
    )
