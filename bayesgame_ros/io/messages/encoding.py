"""The mapping in reverse: from samples to the messages that a robot would have sent."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from bayesgame_ros.errors import InputError
from bayesgame_ros.game.sample import Sample
from bayesgame_ros.io.bags.storage import Message, Topic
from bayesgame_ros.io.messages.message_types import blank_message, store_with
from bayesgame_ros.io.messages.paths import EULER, parse_path
from bayesgame_ros.numerics import NANOSECONDS
from bayesgame_ros.signals.mapping import SignalMap, Stream


class Encoder:
    """A reference with a header is latched and sent when it changes; all else at its rate."""

    def __init__(
        self, mapping: SignalMap, rates: Mapping[str, float] | None = None, frame: str = ""
    ) -> None:
        self._mapping, self._rates = mapping, rates or {}
        self._streams = sorted(mapping.topics, key=lambda stream: not stream.held)
        self._messages, self.topics = [], []
        for stream in self._streams:
            if stream.type is None:
                raise InputError(
                    f"signals: to write '{stream.topic}', give its type in the game file"
                )
            message = blank_message(stream.type)
            if stamped := hasattr(message, "header"):
                message.header.frame_id = frame
            # An array may have room for a state that is not measured.
            if (length := stream.channels[0].length) and hasattr(
                getattr(message, "data", 0), "dtype"
            ):
                message.data = np.zeros(length, dtype=message.data.dtype)
            self._messages.append(message)
            self.topics.append(Topic(stream.topic, stream.type, latched=stream.held and stamped))

    def messages(self, samples: Iterable[Sample]) -> Iterator[Message]:
        sent: dict[str, object] = {}
        for sample in samples:
            for stream, topic, message in zip(self._streams, self.topics, self._messages):
                readings = self._mapping.to_readings(sample, stream.channels)
                rate = self._rates.get(topic.name)
                tick = sample.stamp // round(NANOSECONDS / rate) if rate else sample.stamp
                if sent.get(topic.name) == (news := readings if topic.latched else tick):
                    continue
                sent[topic.name] = news
                _fill(message, stream, sample.stamp, readings)
                data = store_with(topic.type).serialize_cdr(message, topic.type)
                yield topic.name, sample.stamp, bytes(data)


def set_stamp(stamp: Any, nanoseconds: int) -> None:
    stamp.sec, stamp.nanosec = divmod(nanoseconds, NANOSECONDS)


def _fill(message: Any, stream: Stream, stamp: int, readings: list[float]) -> None:
    if hasattr(message, "header"):
        set_stamp(message.header.stamp, stamp)
    rotations: dict[int, tuple[Any, list[float]]] = {}
    for channel, value in zip(stream.channels, readings):
        *parents, (name, index) = parse_path(channel.field)
        try:
            owner = message
            for part in parents:
                owner = getattr(owner, part.name)
                owner = owner if part.key is None else owner[part.key]
            if name in EULER and hasattr(owner, "w"):
                rotations.setdefault(id(owner), (owner, [0.0] * 3))[1][EULER.index(name)] = value
            else:
                _assign(owner, name, index, value)
        except (AttributeError, LookupError, TypeError):
            raise InputError(
                f"signals: {channel.field} of {stream.type} cannot be written"
            ) from None
    for quaternion, angles in rotations.values():
        from scipy.spatial.transform import Rotation  # Slow to import.

        parts = Rotation.from_euler("xyz", angles).as_quat()
        quaternion.x, quaternion.y, quaternion.z, quaternion.w = parts


def _assign(owner: Any, name: str, index: int | str | None, value: float) -> None:
    current = getattr(owner, name)
    if index is None:
        setattr(owner, name, value)
        return
    size = 0
    if isinstance(index, str):
        owner.name += [index] * (index not in owner.name)
        index, size = owner.name.index(index), len(owner.name)
    if len(current) < (size := max(size, index + 1)):
        current = np.pad(current, (0, size - len(current)))
        setattr(owner, name, current)
    current[index] = value
