"""Tests whether a topic's stamps come from the same clock as those of the lead stream.

A message's lag is its arrival less its stamp, and a topic's offset is its lag less that of the
lead. Transport only ever adds a little to a lag, and a recorder whose own clock is off adds the
same to all. So only three things prove that two topics are on different clocks: an offset of
minutes, a stamp from the future beside one that is not, and an offset that drifts.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayesgame_ros.findings import Finding
from bayesgame_ros.numerics import NANOSECONDS
from bayesgame_ros.signals.mapping import Stream

LONGEST_TRANSPORT = 60 * NANOSECONDS
"""No transport takes this long."""
SYNCHRONISED = 2_000_000
"""Hosts that share a time server agree within so many nanoseconds."""
RECENT_MESSAGES = 16
"""So many lags and offsets are kept. The smallest of them is the least disturbed by transport."""
FEWEST_COMPARISONS = 3
"""Fewer offsets could all be those of delayed messages."""

_DRIFT_SECONDS = 600  # A drift is fitted to the least offset in each of so many seconds.
_FEWEST_DRIFT_SECONDS = 7  # Fewer points lie on a line by chance.
_SMALLEST_DRIFT = 10_000_000  # A drift matters once it has added up to so many nanoseconds.
_LEAST_R_SQUARED = 0.95  # A drift is a straight line, while congestion comes and goes.


@dataclass
class _LeastOffset:
    """The least offset within one second of arrivals."""

    second: int
    offset: int


class TopicClock:
    """What is known of the clock of one stream. Times are in nanoseconds."""

    def __init__(self, stream: Stream) -> None:
        self.stream = stream
        self.name = stream.channels[0].topic_name
        self.shift = round(stream.time_shift * NANOSECONDS)
        self.configured = stream.time_base != "auto" or bool(self.shift)
        """Whether the game file says how it is timed, which is then never overruled."""
        self.lags: deque[int] = deque(maxlen=RECENT_MESSAGES)
        self.messages = 0
        self.last_arrival = 0
        self.lead_messages_seen = 0
        """The lead's count of messages at the last comparison."""
        self.forget_comparisons()

    def forget_comparisons(self) -> None:
        """Forget all that followed from comparing it with the lead."""
        self.by_arrival = self.stream.time_base == "arrival"
        """Whether its messages are timed by their arrival although they may have stamps."""
        self.comparisons = 0
        self.offsets: deque[int] = deque(maxlen=RECENT_MESSAGES)
        self._least_offsets: deque[_LeastOffset] = deque(maxlen=_DRIFT_SECONDS)
        self.finding: Finding | None = None

    def add_offset(self, offset: int) -> float:
        """Record the newest message's offset, and return the drift in seconds per second.

        The drift is fitted once a second. It is zero in between, and where there is none.
        """
        self.offsets.append(offset)
        self.comparisons += 1
        second = self.last_arrival // NANOSECONDS
        if self._least_offsets and self._least_offsets[-1].second == second:
            current = self._least_offsets[-1]
            current.offset = min(current.offset, offset)
            return 0.0
        drift = self._fit_drift()
        self._least_offsets.append(_LeastOffset(second=second, offset=offset))
        return drift

    def describe(self) -> str:
        """Return a clause that says how its stamps relate to its arrivals."""
        if not self.lags:
            return f"{self.name} is timed by its arrival"
        lag = min(self.lags)
        side = "before" if lag >= 0 else "after"
        return f"{self.name} is stamped {_duration(abs(lag))} {side} it arrives"

    def _fit_drift(self) -> float:
        """Return the slope of the least offsets over time, if they lie on a line that matters."""
        if len(self._least_offsets) < _FEWEST_DRIFT_SECONDS:
            return 0.0
        origin = self._least_offsets[1]  # The very first second is only a part of one.
        if abs(self._least_offsets[-1].offset - origin.offset) < _SMALLEST_DRIFT:
            return 0.0
        points = list(self._least_offsets)[1:]
        seconds = np.array([point.second - origin.second for point in points])
        offsets = np.array([point.offset - origin.offset for point in points])
        if np.ptp(seconds) and np.corrcoef(seconds, offsets)[0, 1] ** 2 > _LEAST_R_SQUARED:
            return float(np.polyfit(seconds, offsets, 1)[0]) / NANOSECONDS
        return 0.0


def is_transport_delay(lag: int, timeout: int) -> bool:
    """Return whether transport between synchronised hosts can explain a lag."""
    return -SYNCHRONISED <= lag <= timeout


def only_one_is_stamped_ahead(clock: TopicClock, lead: TopicClock, timeout: int) -> bool:
    """Return whether one topic's stamps lie in the future, while the other's are plausible."""

    def is_ahead_of(lags: Sequence[int], other_lags: Sequence[int]) -> bool:
        return max(lags) < -SYNCHRONISED and is_transport_delay(min(other_lags), timeout)

    lead_lags = list(lead.lags) or [0]  # A lead without stamps is timed by its arrival.
    return is_ahead_of(clock.lags, lead_lags) or is_ahead_of(lead_lags, clock.lags)


def clocks_differ(
    clock: TopicClock, lead: TopicClock, drift: float, settings: dict[str, str]
) -> Finding:
    """Return the finding for a topic that is now timed by its arrival."""
    key = clock.stream.channels[0].key
    return Finding(
        "clocks_differ",
        f"Two clocks differ: {_describe_both(clock, lead, drift)}. So {clock.name} is timed by its "
        "arrival, which is off by its transport delay. Synchronise the clocks, or set "
        f"{key}.time_shift or {key}.time_base: arrival.",
        subject=clock.name,
        settings=settings,
    )


def out_of_step(clock: TopicClock, lead: TopicClock, drift: float, offset: int) -> Finding:
    """Return the finding for a topic whose stamps are too far from the lead's to be paired."""
    key = clock.stream.channels[0].key
    return Finding(
        "out_of_step",
        f"{clock.name} is {_duration(offset)} out of step, too far to be paired: "
        f"{_describe_both(clock, lead, drift)}. If a clock is off, set {key}.time_base: arrival "
        f"or {key}.time_shift. If the stamps are right, raise signals.timeout.",
        subject=clock.name,
    )


def _describe_both(clock: TopicClock, lead: TopicClock, drift: float) -> str:
    text = f"{clock.describe()}, and {lead.describe()}"
    if drift:
        text += f"; they drift apart by {abs(drift) * 1e3:.2g} ms a second"
    return text


def _duration(nanoseconds: int) -> str:
    seconds = nanoseconds / NANOSECONDS
    if seconds < 1:
        return f"{seconds * 1e3:.0f} ms"
    return f"{seconds:,.1f} s"
