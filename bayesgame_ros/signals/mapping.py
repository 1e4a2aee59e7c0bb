"""Where each number of a sample comes from. Node and replay share this."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from bayesgame_ros.errors import InputError
from bayesgame_ros.game.model import Game
from bayesgame_ros.game.sample import Sample
from bayesgame_ros.numerics import Array

ARRAY_TYPE = "std_msgs/msg/Float64MultiArray"

Record = tuple[int, int | None, int | None, list[float] | dict[int, float] | str]
"""A recorded message: its stream, stamp and arrival, and its readings or why it has none."""


class Channel(NamedTuple):
    """One number: value = scale · reading + offset."""

    slot: int
    """Its place in the row [state, reference, inputs, derivative, disturbances]."""
    topic: str
    type: str | None
    field: str
    length: int | None
    """The length that `data` must have, where the whole of it is read."""
    column: str
    scale: float = 1.0
    offset: float = 0.0
    angle: bool = False
    held: bool = False
    """Whether its last value stays true until the next one, as a reference's does."""
    optional: bool = False
    key: str = "signals"
    """That of its source in the game file."""
    time_base: str = "auto"
    time_shift: float = 0.0
    streamed: bool | None = None
    state: bool = False
    """Whether it is a state, which can be estimated if it never has a value."""

    def describe(self, columns: bool) -> str:
        """`columns` says that it comes from a table."""
        return f"the column {self.column}" if columns else f"{self.field} of {self.topic_name}"

    @property
    def topic_name(self) -> str:
        """As messages to people spell it."""
        return f"/{self.topic.lstrip('/')}"

    @property
    def timing(self) -> tuple[str, float, str]:
        """Channels of one topic arrive together only if they agree in this. Each transform has a
        stamp of its own, and may come in a message of its own."""
        frame = self.field.partition("]")[0] if self.field.startswith("transforms[") else ""
        return self.time_base, self.time_shift, frame


class Stream:
    """The channels that arrive together, in one message or one row."""

    def __init__(self, topic: str, channels: Sequence[Channel]) -> None:
        self.topic, self.channels = topic, tuple(channels)
        self.time_base, self.time_shift, _ = channels[0].timing
        types = {channel.type for channel in channels} - {None}
        if len(types) > 1:
            raise InputError(f"signals: the topic '{topic}' is given two types; keep one")
        whole = any(channel.length for channel in channels)
        self.type = types.pop() if types else ARRAY_TYPE if whole else None
        """None if it must be found out from the publisher or the bag."""
        self.held = all(channel.held for channel in channels)
        self.optional = all(channel.optional for channel in channels)

    def split(
        self, by: Callable[[Channel], object] = lambda channel: channel.timing
    ) -> list["Stream"]:
        kinds = dict.fromkeys(map(by, self.channels))
        parts = [Stream(self.topic, [c for c in self.channels if by(c) == kind]) for kind in kinds]
        for part in parts:
            part.type = self.type
        return parts


class Observation(NamedTuple):
    """What it takes to estimate states that no sensor measures."""

    game: Game
    names: Sequence[str]
    states: Sequence[int]
    """Those that the game file lists as unmeasured."""
    window: float
    blind: bool
    """Whether an input is unmeasured too."""


class SignalMap:
    def __init__(
        self,
        channels: Sequence[Channel],
        states: int,
        inputs: int,
        players: Sequence[slice | None],
        tolerance: float,
        timeout: float,
        differenced: bool = False,
        observation: Observation | None = None,
    ) -> None:
        self.observation = observation
        self.differenced = differenced
        """Whether the state is differenced, which needs its times to be even."""
        self.channels, self.tolerance, self.timeout = tuple(channels), tolerance, timeout
        topics = dict.fromkeys(channel.topic for channel in channels)
        self.topics = [Stream(t, [c for c in channels if c.topic == t]) for t in topics]
        self.streams = [part for whole in self.topics for part in whole.split()]
        """The first one carries the first measured state, and sets the times of the samples."""
        slots, known = {channel.slot for channel in channels}, 3 * states + inputs
        self.width = max(known, max(slots) + 1)
        self._state = slice(0, states)
        self._reference = slice(states, 2 * states) if states in slots else None
        self._inputs = [p and slice(2 * states + p.start, 2 * states + p.stop) for p in players]
        self._derivative = slice(known - states, known) if known - states in slots else None
        self._disturbances = slice(known, self.width) if known in slots else None

    def to_sample(self, stamp: int, row: Array) -> Sample:
        return Sample(
            stamp,
            row[self._state],
            [part and row[part] for part in self._inputs],
            self._reference and row[self._reference],
            self._derivative and row[self._derivative],
            self._disturbances and row[self._disturbances],
        )

    def to_readings(self, sample: Sample, channels: Sequence[Channel]) -> list[float]:
        """What the sensors behind these channels read for a sample."""
        row = np.zeros(self.width)
        self.fill_row(sample, row)
        return [float(row[c.slot] - c.offset) / c.scale for c in channels]

    def fill_row(self, sample: Sample, row: Array) -> None:
        parts = (self._state, self._reference, self._derivative, self._disturbances, *self._inputs)
        vectors = (sample.state, sample.reference, sample.derivative, sample.disturbances)
        for part, values in zip(parts, (*vectors, *sample.inputs)):
            if part and values is not None:
                row[part] = values
