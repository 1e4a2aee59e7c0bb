"""Reads a stream's numbers from its messages."""

import math
import re
from collections import deque
from typing import Any, NamedTuple

from bayesgame_ros.findings import Effect, Finding
from bayesgame_ros.io.messages.paths import (
    Getter,
    PathStep,
    getter,
    numeric_fields,
    parse_path,
    resolve_names,
)
from bayesgame_ros.numerics import NANOSECONDS
from bayesgame_ros.signals.mapping import Stream
from bayesgame_ros.signals.readings import MISSING_FIELD, WRONG_LENGTH, PartialReadings, Readings

_MOST_PUBLISHERS = 16  # So many lists of joints, or frames, are remembered of one topic.
_MOST_FIELDS_SHOWN = 60  # An error lists so many of a message's fields.


class _Lookup(NamedTuple):
    """Where the numbers are in all messages that have the same names of joints or frames."""

    name_lists: list[tuple[Getter, list[str]]]
    """The getter of each list of names that matters, and what it must return."""
    paths: dict[int, list[PathStep]]
    """The path, with indices for names, of each channel that such a message has."""
    getters: list[Getter]
    """One for each of those paths."""
    get_entry: Getter | None
    """Gets the entry of an array that holds the numbers, which may have a header of its own."""


class Extractor:
    """Called with a message, it returns the stamp and the readings of one stream."""

    def __init__(self, stream: Stream) -> None:
        self._stream = stream
        fields = [channel.field for channel in stream.channels]
        self._paths = [parse_path(field) for field in fields]
        lengths = [channel.length for channel in stream.channels if channel.length]
        self._length = lengths[0] if lengths else 0
        """The length that `data` must have, or zero if any will do."""
        self._is_whole_array = fields == [f"data[{k}]" for k in range(self._length)]
        self._lookups: deque[_Lookup] = deque(maxlen=_MOST_PUBLISHERS)
        self._frames: list[str] = []
        """The child frames that its entry has had. Only the first is used."""

        self._unread = set(range(len(fields)))
        """The channels that no message has had yet."""
        self._offered_fields: dict[str, None] | None = None
        """The numeric fields, in order, of the messages that lacked a channel, if any did."""
        self._length_problem = ""

    @property
    def succeeded(self) -> bool:
        """Whether each field has been read at least once."""
        return not self._unread

    @property
    def problem(self) -> str:
        """What was wrong with a message that could not be read, or nothing."""
        if self._length_problem or self._offered_fields is None:
            return self._length_problem
        offered = [field for field in self._offered_fields if field]
        wanted = [channel.field for channel in self._stream.channels]
        missing = ", ".join(field for field in wanted if field not in offered)
        shown = ", ".join(offered[:_MOST_FIELDS_SHOWN])
        return (
            f"it has no numeric field {missing or 'of that name in some messages'}; "
            f"its fields are {shown or 'not numeric'}"
        )

    def __call__(self, message: Any) -> tuple[int, Readings | PartialReadings | None]:
        """Return the stamp, which is zero if there is none, and the readings.

        The readings are None for a message about other joints or frames, which is no fault.
        """
        stamp = header_stamp(message)
        try:
            if self._length and len(message.data) != self._length:
                length = len(message.data)
                self._length_problem = f"its data has {length} numbers, not {self._length}"
                return stamp, WRONG_LENGTH
            if self._is_whole_array:
                self._unread.clear()
                return stamp, message.data.tolist()
            lookup = self._lookup_for(message)
            if lookup.get_entry:
                entry = lookup.get_entry(message)
                stamp = header_stamp(entry) or stamp
                if not self._is_first_frame(getattr(entry, "child_frame_id", "")):
                    return stamp, None
            readings = self._read(lookup, message)
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            if self._offered_fields is None:
                self._note_offered_fields(message)
            return stamp, WRONG_LENGTH if isinstance(error, IndexError) else MISSING_FIELD

        if self._unread:
            self._unread -= lookup.paths.keys()
        if len(readings) == len(self._paths):
            return stamp, readings
        if not readings:
            return stamp, None
        return stamp, dict(zip(lookup.paths, readings))

    def findings(self) -> list[Finding]:
        """Return a finding if an index into an array of transforms has met several frames."""
        if len(self._frames) < 2:
            return []
        channel = self._stream.channels[0]
        first, *others = self._frames
        by_name = re.sub(r"\[\d+\]", f"[{first}]", channel.field, count=1)
        text = (
            f"{channel.field} of {channel.topic_name} mixes the frames {first} and "
            f"{', '.join(others)}; only {first} is used. Choose the frame by name in "
            f"{channel.key}.fields, as in {by_name}."
        )
        return [Finding("frames_mixed", text, subject=channel.topic_name, effect=Effect.DOUBT)]

    def _lookup_for(self, message: Any) -> _Lookup:
        """Return the lookup that fits a message's names. Making one is slow, so they are kept."""
        for lookup in self._lookups:
            if all(get_names(message) == names for get_names, names in lookup.name_lists):
                return lookup
        lookup = self._new_lookup(message)
        self._lookups.appendleft(lookup)
        return lookup

    def _new_lookup(self, message: Any) -> _Lookup:
        name_lists: dict[object, Getter] = {}
        paths = {}
        for channel, path in enumerate(self._paths):
            resolved = resolve_names(message, path, name_lists)
            if resolved:
                paths[channel] = resolved
        if self._unread - paths.keys():
            self._note_offered_fields(message)

        first_path = next(iter(paths.values()), [])
        leads_into_entry = len(first_path) > 1 and first_path[0].key is not None
        return _Lookup(
            name_lists=[(get_names, list(get_names(message))) for get_names in name_lists.values()],
            paths=paths,
            getters=[getter(path) for path in paths.values()],
            get_entry=getter(first_path[:1]) if leads_into_entry else None,
        )

    def _read(self, lookup: _Lookup, message: Any) -> list[float]:
        """Return the readings. Beside others, a state that the driver leaves empty is NaN."""
        try:
            return [float(get(message)) for get in lookup.getters]
        except IndexError:
            empty = [self._is_empty_state(k, path, message) for k, path in lookup.paths.items()]
            if all(empty):
                raise
            return [
                math.nan if is_empty else float(get(message))
                for is_empty, get in zip(empty, lookup.getters)
            ]

    def _is_empty_state(self, channel: int, path: list[PathStep], message: Any) -> bool:
        """Return whether a channel is a state in an array that has no entries at all."""
        *parents, last = path
        if not self._stream.channels[channel].state or last.key is None:
            return False
        get_array = getter([*parents, PathStep(name=last.name)])
        return len(get_array(message)) == 0

    def _note_offered_fields(self, message: Any) -> None:
        fields = dict.fromkeys(path for path, _ in numeric_fields(message))
        self._offered_fields = (self._offered_fields or {}) | fields

    def _is_first_frame(self, frame: str) -> bool:
        """Note a frame, and return whether it is the one that came first."""
        if frame not in self._frames and len(self._frames) < _MOST_PUBLISHERS:
            self._frames.append(frame)
        return frame == self._frames[0]


def header_stamp(message: Any) -> int:
    """Return the stamp of a message's header in nanoseconds, or zero if it has none."""
    header = getattr(message, "header", None)
    stamp = getattr(header, "stamp", None)
    if stamp is None:
        return 0
    return int(stamp.sec * NANOSECONDS + stamp.nanosec)
