"""Tells a streamed reference, which must keep coming, from one that holds until the next.

A publisher that repeats an unchanged value streams. One that sends only changes may stop, but not
in full motion. The key `streamed` of the game file settles it either way.
"""

import math

_REGULAR_MESSAGES = 10  # So many in a row, or so many repeats, show how the publisher behaves.
_LONGEST_TIMEOUTS = 2  # Messages further apart than so many timeouts are not in a row.
_LONGEST_PERIODS = 2  # A hole counts as at most so many periods towards the period.
# This is stricter than the rule for a gap, since a reference that is wrong biases the costs.
_MISSED_PERIODS = 2.5
_REST_SHARE = 0.25  # A last change below this share of the largest recent one is a gentle stop.
_PEAK_DECAY = 0.99  # The largest recent change fades by this factor with each message.


class StalenessTest:
    """Learns how a reference is published, and says when its last value is too old."""

    def __init__(self, streamed: bool | None, tolerance: int, timeout: int) -> None:
        self._streamed = streamed
        self._tolerance = tolerance
        self._timeout = timeout
        self._last_time: int | None = None
        self._last_values: list[float] = []
        self._in_a_row = 0
        self._repeats = 0
        self._period = 0.0
        self._last_change = 0.0
        self._largest_change = 0.0

    def observe(self, time: int, values: list[float]) -> None:
        """Take in the newest message."""
        interval = math.inf if self._last_time is None else time - self._last_time
        is_regular = 0 < interval <= _LONGEST_TIMEOUTS * self._timeout
        if is_regular and len(values) == len(self._last_values):
            self._in_a_row += 1
            if self._in_a_row > _REGULAR_MESSAGES:
                interval = min(interval, _LONGEST_PERIODS * self._period)
            self._period += (interval - self._period) / min(self._in_a_row, _REGULAR_MESSAGES)
            if values == self._last_values:
                self._repeats += 1
            self._last_change = math.dist(values, self._last_values)
            self._largest_change = max(_PEAK_DECAY * self._largest_change, self._last_change)
        elif self._repeats < _REGULAR_MESSAGES:  # A publisher that is known to stream stays so.
            self._in_a_row = 0
            self._repeats = 0
        self._last_time = time
        self._last_values = values

    def is_stale(self, age: int) -> bool:
        """Return whether a value of this age, in nanoseconds, should have had a successor."""
        if age <= max(self._tolerance, _MISSED_PERIODS * self._period):
            return False
        if self._streamed is not None:
            period_is_known = self._in_a_row > 0
            return self._streamed and (period_is_known or age > self._timeout)
        if self._repeats >= _REGULAR_MESSAGES:
            return True
        in_full_motion = self._last_change > _REST_SHARE * self._largest_change
        return in_full_motion and self._in_a_row >= _REGULAR_MESSAGES
