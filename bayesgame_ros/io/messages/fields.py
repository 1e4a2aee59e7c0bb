"""Reads a stream's numbers from its messages."""

import math
import re
from collections import deque
from typing import Any, NamedTuple

from bayesgame_ros.findings import Effect, Finding
from bayesgame_ros.io.messages.paths import (
    EULER,
    Getter,
    Part,
    euler_angle,
    getter,
    locate,
    numeric_fields,
    parse_path,
)
from bayesgame_ros.numerics import NANOSECONDS
from bayesgame_ros.signals.mapping import Stream
from bayesgame_ros.signals.sync.sharing import Partial

__all__ = [
    "EULER",
    "Extractor",
    "Part",
    "euler_angle",
    "header_stamp",
    "numeric_fields",
    "parse_path",
]

_PUBLISHERS = 16  # So many lists of joints or frames are remembered.


class _Route(NamedTuple):
    """Where the numbers are in messages with these names."""

    names: list[tuple[Getter, list[str]]]
    paths: dict[int, list[Part]]
    """Of the channels that such a message has."""
    getters: list[Getter]
    entry: Getter | None
    """Finds the entry of an array that holds the numbers, and may have a header of its own."""


class Extractor:
    """Message -> (header stamp or 0, readings), or the reason why the message is of no use."""

    def __init__(self, stream: Stream) -> None:
        self._stream = stream
        self._paths = [parse_path(channel.field) for channel in stream.channels]
        self._length = next((c.length for c in stream.channels if c.length), None)
        in_order = [f"data[{k}]" for k in range(self._length or 0)]
        self._whole = [channel.field for channel in stream.channels] == in_order
        self._routes: deque[_Route] = deque(maxlen=_PUBLISHERS)
        self._unread = set(range(len(stream.channels)))
        self._frames: list[str] = []
        self._offered: dict[str, None] = {}
        self._fault = ""

    @property
    def succeeded(self) -> bool:
        """Whether each field has been read at least once."""
        return not self._unread

    @property
    def problem(self) -> str:
        """What was wrong with a message that could not be read."""
        if self._fault or not self._offered:
            return self._fault
        offered = [field for field in self._offered if field]
        missing = [c.field for c in self._stream.channels if c.field not in offered]
        return (
            f"it has no numeric field {', '.join(missing) or 'of that name in some messages'}; "
            f"its fields are {', '.join(offered[:60]) or 'not numeric'}"
        )

    def __call__(self, message: Any) -> tuple[int, list[float] | Partial | str | None]:
        """The readings are None for a message about other joints or frames, which is no fault."""
        stamp = header_stamp(message)
        try:
            if self._length and len(message.data) != self._length:
                self._fault = f"its data has {len(message.data)} numbers, not {self._length}"
                return stamp, "wrong length"
            if self._whole:
                self._unread.clear()
                return stamp, message.data.tolist()
            route = self._route(message)
            if route.entry:
                entry = route.entry(message)
                stamp = header_stamp(entry) or stamp
                if not self._is_same_frame(getattr(entry, "child_frame_id", "")):
                    return stamp, None
            readings = self._read(route, message)
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            self._offered = self._offered or self._fields_of(message)
            return stamp, "wrong length" if isinstance(error, IndexError) else "missing field"
        if self._unread:
            self._unread -= route.paths.keys()
        whole = len(readings) == len(self._paths)
        return stamp, readings if whole else dict(zip(route.paths, readings)) or None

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
        return [Finding("frames_mixed", text, subject=channel.topic_name, effect=Effect.DOUBT)]

    def _route(self, message: Any) -> _Route:
        for route in self._routes:
            if all(get(message) == names for get, names in route.names):
                return route
        lists: dict[object, Getter] = {}
        located = (locate(message, parts, lists) for parts in self._paths)
        paths = {k: parts for k, parts in enumerate(located) if parts}
        if self._unread - paths.keys():
            self._offered |= self._fields_of(message)
        first, *rest = next(iter(paths.values()), [Part("", None)])
        self._routes.appendleft(
            _Route(
                [(get, list(get(message))) for get in lists.values()],
                paths,
                [getter(parts) for parts in paths.values()],
                getter([first]) if first.key is not None and rest else None,
            )
        )
        return self._routes[0]

    def _read(self, route: _Route, message: Any) -> list[float]:
        try:
            return [float(get(message)) for get in route.getters]
        except IndexError:
            empty = [self._is_left_empty(k, parts, message) for k, parts in route.paths.items()]
            if all(empty):
                raise
            return [math.nan if e else float(get(message)) for e, get in zip(empty, route.getters)]

    def _is_left_empty(self, channel: int, parts: list[Part], message: Any) -> bool:
        """Whether it is a state in an array that the driver does not fill."""
        *owners, (name, key) = parts
        array = getter([*owners, Part(name, None)])
        return self._stream.channels[channel].state and key is not None and not len(array(message))

    def _fields_of(self, message: Any) -> dict[str, None]:
        return dict.fromkeys(["", *(path for path, _ in numeric_fields(message))])

    def _is_same_frame(self, frame: str) -> bool:
        if frame not in self._frames and len(self._frames) < _PUBLISHERS:
            self._frames.append(frame)
        return frame == self._frames[0]


def header_stamp(message: Any) -> int:
    stamp = getattr(getattr(message, "header", None), "stamp", None)
    return 0 if stamp is None else int(stamp.sec * NANOSECONDS + stamp.nanosec)
