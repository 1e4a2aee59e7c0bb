"""Tells a time that restarts from rows that are merely out of order."""

import statistics

_FIRST_ROWS = 3  # The median of so many times is the start, so that one of them may be wrong.
_FEWEST_ROWS = 10  # A time that falls back after fewer rows is a row out of order, and no restart.


class TimeSpan:
    """The times of one trial so far, in nanoseconds."""

    def __init__(self) -> None:
        self.rows = 0
        self._first_times: list[int] = []
        self._last = 0
        self._before_last = 0

    def add(self, time: int | None) -> None:
        """Take the next row's time, which is None if the row cannot be read."""
        if time is None:
            return
        if self.rows < _FIRST_ROWS:
            self._first_times.append(time)
        self._before_last = self._last
        self._last = time
        self.rows += 1

    def restarts_at(self, time: int | None, next_time: int | None) -> bool:
        """Return whether the time falls back by over half of the span, and goes on from there.

        Two rows on either side must agree, so that one wrong time begins no trial.
        """
        if time is None or next_time is None or self.rows < _FEWEST_ROWS:
            return False
        reached = min(self._last, self._before_last)
        middle = (statistics.median(self._first_times) + reached) / 2
        return max(time, next_time) < min(middle, reached)
