"""Tells a streamed reference, which must keep coming, from one that holds until the next."""

import math

_REGULAR = 10  # Messages in a row, each within the timeout of the last.
_MISSED = 2.5  # Periods without a message.
_AT_REST = 0.25  # Of its largest recent change.
_FADING = 0.99


class Staleness:
    """A publisher that repeats an unchanged value streams. One that sends only changes may stop,
    but not in full motion. `streamed` settles it either way."""

    def __init__(self, streamed: bool | None, tolerance: int, timeout: int) -> None:
        self._streamed, self._tolerance, self._timeout = streamed, tolerance, timeout
        self._time: int | None = None
        self._values: list[float] = []
        self._regular = self._repeats = 0
        self._period = self._change = self._largest = 0.0

    def note(self, time: int, values: list[float]) -> None:
        interval = math.inf if self._time is None else time - self._time
        if 0 < interval <= 2 * self._timeout and len(values) == len(self._values):
            self._regular += 1
            capped = min(interval, 2 * self._period) if self._regular > _REGULAR else interval
            self._period += (capped - self._period) / min(self._regular, _REGULAR)
            self._repeats += values == self._values
            self._change = math.dist(values, self._values)
            self._largest = max(_FADING * self._largest, self._change)
        elif self._repeats < _REGULAR:
            self._regular = self._repeats = 0
        self._time, self._values = time, values

    def expires(self, age: int) -> bool:
        """Whether a value of this age should have been followed by another."""
        if age <= max(self._tolerance, _MISSED * self._period) or self._streamed is False:
            return False
        if self._streamed:
            return self._regular > 0 or age > self._timeout
        moving = self._regular >= _REGULAR and self._change > _AT_REST * self._largest
        return moving or self._repeats >= _REGULAR
