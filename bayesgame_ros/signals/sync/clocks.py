"""Knows each topic's clock, by comparing its stamps with its arrivals.

Samples are timed by the first topic. A topic's lag is its arrival less its stamp. Transport only
ever adds a little to that, and a recorder whose own clock is off adds the same to all. So only
three things prove that two topics are on different clocks: lags that are minutes apart, a stamp
from the future beside one that is not, and lags that drift apart. Such a topic is timed by its
arrival.
"""

from collections import deque
from collections.abc import Sequence

import numpy as np

from bayesgame_ros.findings import Finding
from bayesgame_ros.numerics import NANOSECONDS
from bayesgame_ros.signals.mapping import Stream

_FOREIGN = 60 * NANOSECONDS  # No transport takes this long.
_SYNCHRONISED = 2_000_000  # Hosts that share a time server agree this well.
_DRIFTED = 10_000_000
_STEADY = 0.95  # A drift is a straight line; congestion comes and goes.
_FEWEST, _WINDOW, _SECONDS = 3, 16, 600


class _Clock:
    def __init__(self, stream: Stream) -> None:
        self.stream, self.shift = stream, round(stream.time_shift * NANOSECONDS)
        self.given = stream.time_base != "auto" or bool(self.shift)
        self.lags: deque[int] = deque(maxlen=_WINDOW)
        self.messages = self.lead_seen = self.arrival = 0
        self.forget_comparisons()

    def forget_comparisons(self) -> None:
        self.by_arrival, self.compared = self.stream.time_base == "arrival", 0
        self.apart: deque[int] = deque(maxlen=_WINDOW)
        """Its lag less that of the first topic, once for each newer message of that."""
        self.least: deque[list[int]] = deque(maxlen=_SECONDS)
        """[second, the least of `apart` in it]."""
        self.finding: Finding | None = None


class Clocks:
    """After each `time`, `retimed` lists the streams whose earlier times no longer hold."""

    def __init__(self, streams: Sequence[Stream], timeout: int) -> None:
        self._clocks, self._timeout = [_Clock(stream) for stream in streams], timeout
        self._lead, self._shifted = self._clocks[0], any(each.shift for each in self._clocks)
        self._lead_lag = self._base = 0
        """The first topic's newest lag, and what an arrival is ahead of its clock."""
        self._coarse = False
        self.retimed: list[int] = []

    def add(self, stream: Stream) -> None:
        self._clocks.append(_Clock(stream))

    def findings(self) -> list[Finding]:
        return [clock.finding for clock in self._clocks if clock.finding]

    def time(self, stream: int, stamp: int, arrival: int) -> tuple[int, bool]:
        """A message's time, and whether that is exact. A stamp of zero is none."""
        clock = self._clocks[stream]
        self._coarse |= arrival == clock.arrival and bool(clock.messages)
        clock.messages, clock.arrival = clock.messages + 1, arrival
        if clock.lags and not stamp:  # It has had stamps, so its clock goes on.
            stamp = arrival - clock.lags[-1]
        if stamp and not clock.by_arrival:
            if not clock.lags and clock.messages > 1 and abs(arrival - stamp) > self._timeout:
                self._begin_anew(stream)
            clock.lags.append(arrival - stamp)
            if not stream:
                self._follow_lead(arrival - stamp)
            elif clock.lead_seen != self._lead.messages:
                self._compare(stream, clock)
        return self.place(stream, stamp, arrival)

    def place(self, stream: int, stamp: int, arrival: int) -> tuple[int, bool]:
        """The same, without learning from the message."""
        clock = self._clocks[stream]
        # A goal may be old, but one from another epoch's future would never take effect.
        unreachable = clock.stream.held and not clock.given and self._lead.messages
        unreachable = unreachable and stamp - (arrival - self._lead_lag) > _FOREIGN
        if stamp and not (clock.by_arrival or unreachable):
            return stamp + clock.shift, True
        return arrival - self._base + clock.shift, self._shifted

    def _begin_anew(self, stream: int) -> None:
        """Its clock began at zero, which passed for no stamp. Comparisons with it are void."""
        self.retimed.append(stream)
        for clock in () if stream else self._clocks[1:]:
            clock.forget_comparisons()

    def _follow_lead(self, lag: int) -> None:
        shared = self._is_transport(lag) or self._is_transport(lag - self._lead.shift)
        self._lead_lag, self._base = lag, 0 if shared else lag
        if len(self._lead.lags) == 1 and not shared:
            self.retimed += [k for k, each in enumerate(self._clocks) if k and each.messages]

    def _is_transport(self, lag: int) -> bool:
        return -_SYNCHRONISED <= lag <= self._timeout

    def _compare(self, stream: int, clock: _Clock) -> None:
        clock.lead_seen = self._lead.messages
        if clock.stream.held and abs(clock.arrival - self._lead.arrival) > self._timeout:
            return
        apart = clock.lags[-1] - clock.shift - (self._lead_lag - self._lead.shift)
        clock.apart.append(apart)
        clock.compared += 1
        if clock.least and clock.least[-1][0] == clock.arrival // NANOSECONDS:
            clock.least[-1][1] = min(clock.least[-1][1], apart)
            drift = 0.0
        else:
            drift = self._drift(clock)
            clock.least.append([clock.arrival // NANOSECONDS, apart])
        if drift or clock.compared <= _FEWEST or not clock.compared % _WINDOW:
            self._judge(stream, clock, drift)

    def _drift(self, clock: _Clock) -> float:
        """In seconds per second, once it has added up to something that matters."""
        if (
            len(clock.least) <= 2 * _FEWEST
            or abs(clock.least[-1][1] - clock.least[1][1]) < _DRIFTED
        ):
            return 0.0
        seconds, apart = (np.array(clock.least)[1:] - clock.least[1]).T
        steady = np.ptp(seconds) and np.corrcoef(seconds, apart)[0, 1] ** 2 > _STEADY
        return float(np.polyfit(seconds, apart, 1)[0]) / NANOSECONDS if steady else 0.0

    def _judge(self, stream: int, clock: _Clock, drift: float) -> None:
        lead, nearest = self._lead, min(clock.apart, key=abs)
        if clock.stream.held and clock.compared < _WINDOW:
            return  # A latched goal may have been sent long ago.
        own, other = clock.lags, lead.lags or [0]
        early = clock.compared >= _FEWEST and not self._coarse and abs(nearest) > _SYNCHRONISED
        early = early and any(
            max(first) < -_SYNCHRONISED and self._is_transport(min(second))
            for first, second in ((own, other), (other, own))
        )
        name, key = clock.stream.channels[0].topic_name, clock.stream.channels[0].key
        clocks = f"{_describe(clock)}, and {_describe(lead)}"
        if drift:
            clocks += f"; they drift apart by {abs(drift) * 1e3:.2g} ms a second"
        if (drift or early or abs(nearest) > _FOREIGN) and not (clock.given or lead.shift):
            clock.by_arrival = True
            self.retimed.append(stream)
            clock.finding = Finding(
                "clocks_differ",
                f"Two clocks differ: {clocks}. So {name} is timed by its arrival, which is off by "
                f"its transport delay. Synchronise the clocks, or set {key}.time_shift or "
                f"{key}.time_base: arrival.",
                subject=name,
                settings=self._timing_by_arrival(clock.stream),
            )
        elif abs(nearest) > self._timeout:
            clock.finding = Finding(
                "out_of_step",
                f"{name} is {_span(abs(nearest))} out of step, too far to be paired: {clocks}. If "
                f"a clock is off, set {key}.time_base: arrival or {key}.time_shift. If the stamps "
                "are right, raise signals.timeout.",
                subject=name,
            )
        else:
            clock.finding = None

    def _timing_by_arrival(self, stream: Stream) -> dict[str, str]:
        """Return the settings that time this stream by its arrivals, if they touch no other."""
        keys = [channel.key for channel in stream.channels]
        others = [clock.stream for clock in self._clocks if clock.stream is not stream]
        if any(channel.key in keys for other in others for channel in other.channels):
            return {}
        return {f"{key}.time_base": "arrival" for key in keys}


def _describe(clock: _Clock) -> str:
    name = clock.stream.channels[0].topic_name
    if not clock.lags:
        return f"{name} is timed by its arrival"
    lag = min(clock.lags)
    return f"{name} is stamped {_span(abs(lag))} {'before' if lag >= 0 else 'after'} it arrives"


def _span(nanoseconds: int) -> str:
    seconds = nanoseconds / NANOSECONDS
    return f"{seconds * 1e3:.0f} ms" if seconds < 1 else f"{seconds:,.1f} s"
