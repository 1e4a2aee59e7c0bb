"""Gives each message its time on the clock of the lead stream, which times the samples.

A message is timed by its stamp. It is timed by its arrival if it has none, or if its topic proves
to be on another clock than the lead (see `clock_check`). A message's lag is its arrival less its
stamp. Times are in nanoseconds, and a stamp of zero stands for none.
"""

from collections.abc import Sequence

from bayesgame_ros.findings import Finding
from bayesgame_ros.signals.mapping import Stream
from bayesgame_ros.signals.sync.clock_check import (
    FEWEST_COMPARISONS,
    LONGEST_TRANSPORT,
    RECENT_MESSAGES,
    SYNCHRONISED,
    TopicClock,
    clocks_differ,
    is_transport_delay,
    only_one_is_stamped_ahead,
    out_of_step,
)

LEAD = 0
"""The index of the lead stream."""


class Clocks:
    """The clocks of all streams."""

    def __init__(self, streams: Sequence[Stream], timeout: int) -> None:
        self._timeout = timeout
        self._clocks = [TopicClock(stream) for stream in streams]
        self._lead = self._clocks[LEAD]
        self._any_shifted = any(clock.shift for clock in self._clocks)
        self._lead_lag = 0
        self._arrival_offset = 0
        """How far the clock of the arrivals is ahead of the lead's. It is zero if they are one."""
        self._arrivals_are_coarse = False
        """Whether their clock ticks so slowly that a stamp may seem to come from the future."""
        self.retimed: list[int] = []
        """The streams whose earlier times no longer hold. The caller empties this list."""

    def add(self, stream: Stream) -> None:
        """Add a stream, which gets the next index."""
        self._clocks.append(TopicClock(stream))

    def findings(self) -> list[Finding]:
        """Return a finding for each stream whose clock disagrees with the lead's."""
        return [clock.finding for clock in self._clocks if clock.finding]

    def observe(self, stream: int, stamp: int, arrival: int) -> tuple[int, bool]:
        """Learn from a message, and then return its `time_of`."""
        clock = self._clocks[stream]
        if arrival == clock.last_arrival and clock.messages:
            self._arrivals_are_coarse = True
        clock.messages += 1
        clock.last_arrival = arrival

        if clock.lags and not stamp:  # It has had stamps, so its clock goes on.
            stamp = arrival - clock.lags[-1]
        if stamp and not clock.by_arrival:
            lag = arrival - stamp
            if not clock.lags and clock.messages > 1 and abs(lag) > self._timeout:
                self._restart(stream)
            clock.lags.append(lag)
            if stream == LEAD:
                self._follow_lead(lag)
            elif clock.lead_messages_seen != self._lead.messages:
                self._compare_with_lead(stream)
        return self.time_of(stream, stamp, arrival)

    def time_of(self, stream: int, stamp: int, arrival: int) -> tuple[int, bool]:
        """Return a message's time, and whether that counts as a stamp.

        Arrivals count as stamps if any stream has a time shift, since pairing messages in their
        order would ignore the shift.
        """
        clock = self._clocks[stream]
        use_stamp = bool(stamp) and not clock.by_arrival
        if use_stamp and clock.stream.held and not clock.configured and self._lead.messages:
            # A goal may be old, but one from another epoch's future would never take effect.
            lead_time = arrival - self._lead_lag
            use_stamp = stamp - lead_time <= LONGEST_TRANSPORT
        if use_stamp:
            return stamp + clock.shift, True
        return arrival - self._arrival_offset + clock.shift, self._any_shifted

    def _restart(self, stream: int) -> None:
        """Void a stream's past, since its clock began at zero, which passed for no stamp."""
        self.retimed.append(stream)
        if stream == LEAD:
            for clock in self._clocks[1:]:
                clock.forget_comparisons()

    def _follow_lead(self, lag: int) -> None:
        """Learn from the lead's newest lag how to turn an arrival into a time."""
        self._lead_lag = lag
        shifted_lag = lag - self._lead.shift
        if is_transport_delay(lag, self._timeout) or is_transport_delay(shifted_lag, self._timeout):
            self._arrival_offset = 0
            return
        self._arrival_offset = lag
        if len(self._lead.lags) == 1:  # What came before was timed without this offset.
            for stream, clock in enumerate(self._clocks):
                if stream != LEAD and clock.messages:
                    self.retimed.append(stream)

    def _compare_with_lead(self, stream: int) -> None:
        """Record a stream's offset from the lead, and judge its clock now and then."""
        clock = self._clocks[stream]
        lead = self._lead
        clock.lead_messages_seen = lead.messages
        if clock.stream.held and abs(clock.last_arrival - lead.last_arrival) > self._timeout:
            return
        offset = (clock.lags[-1] - clock.shift) - (self._lead_lag - lead.shift)
        drift = clock.add_offset(offset)
        is_new = clock.comparisons <= FEWEST_COMPARISONS
        if drift or is_new or clock.comparisons % RECENT_MESSAGES == 0:
            self._judge(stream, drift)

    def _judge(self, stream: int, drift: float) -> None:
        """Renew a stream's finding, and time it by its arrivals if its clock is another."""
        clock = self._clocks[stream]
        lead = self._lead
        if clock.stream.held and clock.comparisons < RECENT_MESSAGES:
            return  # A latched goal may have been sent long ago.
        offset = min(map(abs, clock.offsets))
        stamped_ahead = (
            offset > SYNCHRONISED
            and clock.comparisons >= FEWEST_COMPARISONS
            and not self._arrivals_are_coarse
            and only_one_is_stamped_ahead(clock, lead, self._timeout)
        )
        is_other_clock = drift != 0 or stamped_ahead or offset > LONGEST_TRANSPORT
        is_configured = clock.configured or lead.shift != 0
        if is_other_clock and not is_configured:
            clock.by_arrival = True
            self.retimed.append(stream)
            clock.finding = clocks_differ(clock, lead, drift, self._arrival_settings(clock.stream))
        elif offset > self._timeout:
            clock.finding = out_of_step(clock, lead, drift, offset)
        else:
            clock.finding = None

    def _arrival_settings(self, stream: Stream) -> dict[str, str]:
        """Return the settings that time this stream by its arrivals, if they touch no other."""
        keys = [channel.key for channel in stream.channels]
        others = [clock.stream for clock in self._clocks if clock.stream is not stream]
        if any(channel.key in keys for other in others for channel in other.channels):
            return {}
        return {f"{key}.time_base": "arrival" for key in keys}
