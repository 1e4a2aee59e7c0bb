"""Turns messages of several topics and rates into samples. Node and replay share this."""

import math
from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

from bayesgame_ros.findings import Finding
from bayesgame_ros.game.sample import Sample
from bayesgame_ros.numerics import NANOSECONDS
from bayesgame_ros.signals.mapping import Channel, SignalMap, Stream
from bayesgame_ros.signals.observer.sensorless import Sensorless
from bayesgame_ros.signals.sync.buffer import CAPACITY, STALE, Buffer, Readings
from bayesgame_ros.signals.sync.clocks import Clocks
from bayesgame_ros.signals.sync.pacing import Pacer
from bayesgame_ros.signals.sync.sharing import Partial, Sharing

_RARE = 0.01  # A field that is broken less often is only counted.


class Aligner:
    """Each message of the first stream makes one sample, once the others have caught up with it.

    A sample that cannot be completed is counted in `dropped`, by cause, and passed to `on_drop`
    with the topic at fault. Times are integer nanoseconds throughout.
    """

    def __init__(
        self,
        mapping: SignalMap,
        streams: Sequence[Stream],
        on_sample: Callable[[Sample], None],
        on_jump: Callable[[], None] = lambda: None,
        on_drop: Callable[[str, str], None] = lambda cause, topic: None,
    ) -> None:
        self._mapping = mapping
        self._on_jump, self._on_drop = on_jump, on_drop
        self._timeout = round(mapping.timeout * NANOSECONDS)
        self.dropped: Counter[str] = Counter()
        self.ignored: Counter[str] = Counter()
        """Late, repeated and overflowing messages of the other streams."""
        tolerance = round(mapping.tolerance * NANOSECONDS)
        self._buffers = [
            Buffer(stream, tolerance, self._timeout, self.ignored if k else self.dropped)
            for k, stream in enumerate(streams)
        ]
        self._gathered: list[Readings] = []
        self._arrange()
        self._shared: dict[int, Sharing] = {}
        self.sensorless = Sensorless(mapping.observation, on_sample)
        self._clocks = Clocks(streams, self._timeout)
        self._pacer = Pacer(self.sensorless.add, 2 * tolerance)
        self._exact = True
        """Whether the samples' times are."""
        self._last: dict[int, tuple[int, int, Readings]] = {}
        self._broken: Counter[Channel] = Counter()
        self._stale: Counter[Channel] = Counter()
        self._delivered = 0

    def push(self, stream: int, stamp: int, arrival: int, readings: Readings | Partial) -> None:
        """Take a message. `Clocks` decides on its time. A stamp of zero is none."""
        if stream not in self._shared:
            if not isinstance(readings, dict):
                return self._take(stream, stamp, arrival, readings)
            size = len(self._buffers[stream].stream.channels)
            self._shared[stream] = Sharing(stream, size, self._divide)
        for part, own in self._shared[stream].share(readings):
            self._take(part, stamp, arrival, own)

    def flush(self) -> None:
        """Wait no longer: the log has ended, or the topics have fallen silent."""
        self._emit(math.inf)
        self._pacer.flush()
        self.sensorless.flush()

    def forget(self) -> None:
        """For after a time in which nobody listened."""
        for buffer in self._buffers:
            buffer.forget()
        self._gathered, self._last = [], {}

    def clear_findings(self) -> None:
        """Those about past samples. What is known of the clocks stays."""
        self._broken.clear()
        self._stale.clear()

    def findings(self, columns: bool = False) -> list[Finding]:
        """`columns` says that the messages are the rows of a table."""
        found = self._clocks.findings() + self.sensorless.findings(columns)
        for channel, count in self._broken.items():
            if count > self._delivered * _RARE:
                name = channel.describe(columns).replace("the column", "The column", 1)
                text = (
                    f"{name} was NaN or infinite {count} time(s). Take it from elsewhere under "
                    f"{channel.key}; if it is an input that no sensor measures, list its player "
                    "under signals.unmeasured."
                )
                found.append(Finding("not_finite", text, subject=channel.key))
        return found + [
            Finding(
                "reference_stale",
                f"The reference on {channel.topic_name} stopped or was not renewed, so "
                f"{count} sample(s) were left out as stale. Keep its publisher running or latch "
                f"it; if its last value is meant to hold, set {channel.key}.streamed: false.",
                subject=channel.key,
            )
            for channel, count in self._stale.items()
        ]

    def _take(self, stream: int, stamp: int, arrival: int, readings: Readings) -> None:
        if isinstance(readings, list):
            if math.isfinite(sum(readings)):
                self.sensorless.whole.add(stream)
            else:
                readings = self._not_finite(stream, readings)
        time, exact = self._clocks.time(stream, stamp, arrival)
        if self._clocks.retimed:
            self._retime(stream)
        self._last[stream] = stamp, arrival, readings
        self._exact = self._exact if stream else exact
        buffer, lead = self._buffers[stream], self._buffers[0]
        waiting, oldest = len(lead.times), lead.times[:1]
        if buffer.push(time, exact, readings) and not stream:
            self.dropped["time jump"] += waiting
            for other in self._buffers[1:]:
                if other.stream.held and other.times and other.times[0] > lead.times[-1]:
                    other.restart()
            self.sensorless.flush()
            self._on_jump()
        if len(buffer.times) > CAPACITY:
            (self.ignored if stream else self.dropped)["overflow"] += CAPACITY // 8
            buffer.discard(CAPACITY // 8)
        if self._gathered and lead.times[:1] != oldest:
            self._gathered = []
        if lead.times:
            self._emit(lead.times[-1] - self._timeout)

    def _not_finite(self, stream: int, readings: list[float]) -> Readings:
        channels = self._buffers[stream].stream.channels
        broken = [channel for channel, v in zip(channels, readings) if not math.isfinite(v)]
        if broken and self.sensorless.excuses(stream, broken, readings):
            return readings
        self._broken.update(broken)
        return "not finite"

    def _arrange(self) -> None:
        streams = [buffer.stream for buffer in self._buffers]
        channels = [channel for stream in streams for channel in stream.channels]
        self._slots = np.array([channel.slot for channel in channels])
        self._scale, self._offset = np.array([(c.scale, c.offset) for c in channels]).T
        self._scaled = bool((self._scale != 1).any() or self._offset.any())
        self._zeros = [[-c.offset / c.scale for c in stream.channels] for stream in streams]
        self._gathered = []

    def _divide(self, stream: int, kept: list[bool]) -> int:
        whole = self._buffers[stream]
        self._buffers[stream] = whole.part(kept, self.ignored if stream else self.dropped)
        self._buffers.append(whole.part([not stays for stays in kept], self.ignored))
        self._clocks.add(self._buffers[-1].stream)
        self._last.pop(stream, None)
        self._arrange()
        return len(self._buffers) - 1

    def _retime(self, current: int) -> None:
        """Begin these streams anew. Only the last message of each can still be of use."""
        while self._clocks.retimed:
            self._buffers[k := self._clocks.retimed.pop()].restart()
            if k != current and k in self._last:
                stamp, arrival, readings = self._last[k]
                self._buffers[k].push(*self._clocks.place(k, stamp, arrival), readings)
        self._gathered = []

    def _emit(self, overdue: float) -> None:
        buffers, lead = self._buffers, self._buffers[0]
        while lead.times:
            time, gathered = lead.times[0], self._gathered
            following = lead.times[1] if len(lead.times) > 1 else math.inf
            if not gathered:
                gathered.append(lead.values[0])
            for buffer in buffers[len(gathered) :]:
                value = buffer.value_at(time, following, time < overdue)
                if value is None:
                    return
                gathered.append(value)
            lead.discard(1)
            lead.floor, self._gathered = time, []
            self._deliver(time, gathered)

    def _deliver(self, time: int, gathered: list[Readings]) -> None:
        readings: list[float] = []
        for buffer, value, zeros in zip(self._buffers, gathered, self._zeros):
            if isinstance(value, str):
                self.dropped[value] += 1
                if value == STALE:
                    self._stale[buffer.stream.channels[0]] += 1
                self._on_drop(value, buffer.stream.topic)
                return
            readings += value or zeros
        row = np.zeros(self._mapping.width)
        row[self._slots] = readings * self._scale + self._offset if self._scaled else readings
        sample, self._delivered = self._mapping.to_sample(time, row), self._delivered + 1
        if not (self._mapping.differenced or self.sensorless.active):
            self.sensorless.add(sample)
        elif self._exact:
            self._pacer.flush()
            self.sensorless.add(sample)
        else:
            self._pacer.add(sample)
