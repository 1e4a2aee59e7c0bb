"""Reads numbers from messages by field path. It serves rclpy's messages and rosbags' alike.

wrench.force.x        data[2]        position[elbow]        pose.orientation.yaw
transforms[handle].transform.translation.x
"""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from numbers import Real
from operator import attrgetter, itemgetter
from typing import Any, NamedTuple

import numpy as np

from bayesgame_ros.errors import InputError
from bayesgame_ros.numerics import NANOSECONDS
from bayesgame_ros.signals.findings import DOUBT, Finding
from bayesgame_ros.signals.mapping import Stream

EULER = ("roll", "pitch", "yaw")
_PART = re.compile(r"([A-Za-z]\w*)(?:\[([^\[\]]+)\])?(?:\.(?=.)|$)", re.ASCII)
_LISTED = 16  # Entries of an array that are listed as fields.


class Part(NamedTuple):
    name: str
    key: int | str | None
    """A position, or a name to look up in the message's `name` array or among its frames."""


@cache
def parse_path(path: str, where: str = "field") -> list[Part]:
    parts, position = [], 0
    while position < len(path):
        if not (match := _PART.match(path, position)):
            raise InputError(
                f"{where}: '{path}' is no field path; write it like force.x or data[0]"
            )
        index = match[2] and (int(match[2]) if match[2].isdecimal() else match[2].strip("'\""))
        parts.append(Part(match[1], index))
        position = match.end()
    return parts


class Extractor:
    """Message -> (header stamp or 0, readings), or the reason why the message is of no use."""

    def __init__(self, stream: Stream) -> None:
        self._stream = stream
        self._getters = [_getter(parse_path(channel.field)) for channel in stream.channels]
        self._length = next((c.length for c in stream.channels if c.length), None)
        in_order = [f"data[{k}]" for k in range(self._length or 0)]
        self._whole = [channel.field for channel in stream.channels] == in_order
        self._joints = any(
            isinstance(part.key, str) for c in stream.channels for part in parse_path(c.field)
        )
        first, *rest = parse_path(stream.channels[0].field)
        self._entry = _getter([first]) if first.key is not None and rest else None
        """Finds the entry of an array that holds the numbers, and may have a header of its own."""
        self._frames: list[str] = []
        self.succeeded = False
        self.problem = ""
        """What was wrong with a message that could not be read."""

    def __call__(self, message: Any) -> tuple[int, list[float] | str | None]:
        """The readings are None for a message about other joints or frames, which is no fault."""
        stamp = header_stamp(message)
        try:
            if self._length and len(message.data) != self._length:
                self.problem = f"its data has {len(message.data)} numbers, not {self._length}"
                return stamp, "wrong length"
            if self._entry:
                entry = self._entry(message)
                stamp = header_stamp(entry) or stamp
                if not self._is_same_frame(getattr(entry, "child_frame_id", "")):
                    return stamp, None
            if self._whole:
                readings = message.data.tolist()
            else:
                readings = [float(get(message)) for get in self._getters]
            self.succeeded = True
            return stamp, readings
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            self.problem = self.problem or self._describe(message)
            if self._joints and isinstance(error, ValueError):
                return stamp, None
            return stamp, "wrong length" if isinstance(error, IndexError) else "missing field"

    def findings(self) -> list[Finding]:
        if len(self._frames) < 2:
            return []
        channel, (first, *others) = self._stream.channels[0], self._frames
        by_name = re.sub(r"\[\d+\]", f"[{first}]", channel.field, count=1)
        text = (
            f"{channel.field} of {channel.topic_name} mixes the frames {first} and "
            f"{', '.join(others)}; only {first} is used. Choose the frame by name in "
            f"{channel.key}.fields, as in {by_name}."
        )
        return [Finding(text, DOUBT)]

    def _is_same_frame(self, frame: str) -> bool:
        if frame not in self._frames and len(self._frames) < _LISTED:
            self._frames.append(frame)
        return frame == self._frames[0]

    def _describe(self, message: Any) -> str:
        present = [path for path, _ in numeric_fields(message)]
        missing = [c.field for c in self._stream.channels if c.field not in present]
        return (
            f"it has no numeric field {', '.join(missing)}; its fields are "
            f"{', '.join(present[:60]) or 'not numeric'}"
        )


def header_stamp(message: Any) -> int:
    stamp = getattr(getattr(message, "header", None), "stamp", None)
    return 0 if stamp is None else int(stamp.sec * NANOSECONDS + stamp.nanosec)


def numeric_fields(value: Any, path: str = "") -> Iterator[tuple[str, float]]:
    """Each numeric field's path and value, without the header."""
    if isinstance(value, Real | np.bool_):
        yield path, float(value)
        return
    names = getattr(value, "get_fields_and_field_types", None)
    fields = names() if names else getattr(value, "__dataclass_fields__", {})
    for name in fields:
        if name in ("header", "layout") or not name[0].islower():
            continue
        item, place = getattr(value, name), f"{path}.{name}".lstrip(".")
        if isinstance(item, str | bytes) or not hasattr(item, "__len__"):
            yield from numeric_fields(item, place)
            continue
        joints = getattr(value, "name", "")
        named = isinstance(joints, list) and len(joints) == len(item)
        frames = [_frame(entry) for entry in item[:_LISTED]] if isinstance(item, list) else []
        keys = frames if frames and all(frames) else joints if named else range(_LISTED)
        for key, entry in zip(keys, item):
            yield from numeric_fields(entry, f"{place}[{key}]")
    if list(fields)[:4] == ["x", "y", "z", "w"]:
        for name in EULER:
            yield f"{path}.{name}".lstrip("."), euler_angle(value, name)


def euler_angle(q: Any, name: str) -> float:
    """Roll, pitch or yaw about the fixed x, y and z axes; NaN for a zero quaternion."""
    x, y, z, w = q.x, q.y, q.z, q.w
    if not 0 < (norm := x * x + y * y + z * z + w * w) < math.inf:
        return math.nan
    if name == "roll":
        return math.atan2(2 * (w * x + y * z), norm - 2 * (x * x + y * y))
    if name == "pitch":
        return math.asin(max(-1.0, min(1.0, 2 * (w * y - z * x) / norm)))
    return math.atan2(2 * (w * z + x * y), norm - 2 * (y * y + z * z))


def _getter(parts: Sequence[Part]) -> Callable[[Any], Any]:
    if all(part.key is None and part.name not in EULER for part in parts):
        return attrgetter(".".join(part.name for part in parts))
    steps: list[Callable[[Any], Any]] = []
    for name, index in parts:
        if isinstance(index, str):
            steps.append(_by_joint(name, index))
        else:
            steps.append(_angle(name) if name in EULER else attrgetter(name))
            steps += [] if index is None else [itemgetter(index)]

    def get(value: Any) -> Any:
        for step in steps:
            value = step(value)
        return value

    return get


def _by_joint(name: str, joint: str) -> Callable[[Any], Any]:
    def get(owner: Any) -> Any:
        entries = getattr(owner, name)
        if hasattr(owner, "name"):
            return entries[owner.name.index(joint)]
        return entries[[_frame(entry) for entry in entries].index(joint.lstrip("/"))]

    return get


def _frame(entry: Any) -> str:
    return str(getattr(entry, "child_frame_id", "")).lstrip("/")


def _angle(name: str) -> Callable[[Any], Any]:
    return lambda owner: getattr(owner, name) if hasattr(owner, name) else euler_angle(owner, name)
