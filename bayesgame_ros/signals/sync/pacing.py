"""Evens out times that come from arrivals, for a game that differences its state.

A burst, or a clock that ticks more slowly than the messages come, gives several messages nearly one
time. While that happens, the stream is taken to be regular, and to follow the arrivals slowly.
"""

from collections import deque
from collections.abc import Callable

from bayesgame_ros.game.sample import Sample
from bayesgame_ros.numerics import NANOSECONDS

_WATCHED = 4 * NANOSECONDS // 10  # `ros2 bag play` sends its first 0.1 s at once.
_MOST_HELD = 4096
_INTERVALS = 256  # The period is their mean.
_BUNCHED = 0.25  # Of the period.
_CALM = 32  # Intervals without a bunch, after which arrivals can be believed again.
_PULL = 0.03  # The share of the way to the arrival, and the most of a period, gone at each sample.


class Pacer:
    """It holds the first samples back until it knows the period. None waits after that."""

    def __init__(self, on_sample: Callable[[Sample], None], gap: int) -> None:
        self._on_sample, self._gap = on_sample, gap
        self._held: list[Sample] = []
        self._intervals: deque[int] = deque()
        self._total = self._arrival = self._time = self._uneasy = 0

    def add(self, sample: Sample) -> None:
        if not self._intervals:
            if self._held and not 0 <= sample.stamp - self._held[-1].stamp <= self._gap:
                self.flush()
            self._held.append(sample)
            if sample.stamp - self._held[0].stamp >= _WATCHED or len(self._held) >= _MOST_HELD:
                self.flush()
            return
        interval, self._arrival = sample.stamp - self._arrival, sample.stamp
        period = self._total / len(self._intervals)
        late = sample.stamp - self._time - period
        if not 0 <= interval <= max(self._gap, 2 * period) or abs(late) > 4 * self._gap + period:
            self._time = sample.stamp
        else:
            self._note(interval)
            self._uneasy = _CALM if interval < _BUNCHED * period else max(self._uneasy - 1, 0)
            if self._uneasy or (self._time != sample.stamp - interval and abs(late) > period / 2):
                self._time += round(period + _PULL * min(max(late, -period), period))
            else:
                self._time = sample.stamp
        self._on_sample(sample._replace(stamp=self._time))

    def flush(self) -> None:
        """The later half shows the period. If any were bunched, all count back from the last."""
        held, self._held = self._held, []
        stamps = [sample.stamp for sample in held]
        if len(held) > 2 and stamps[-1] - stamps[0] >= _WATCHED / 2:
            middle = next(k for k, t in enumerate(stamps) if 2 * t >= stamps[0] + stamps[-1])
            middle = min(middle, len(held) - 2)
            period = (stamps[-1] - stamps[middle]) / (len(held) - 1 - middle)
            for _ in range(len(held) - 1 - middle):
                self._note(round(period))
            self._arrival = self._time = stamps[-1]
            if any(b - a < _BUNCHED * period for a, b in zip(stamps, stamps[1:])):
                self._uneasy = _CALM
                stamps = [stamps[-1] - round(period * k) for k in reversed(range(len(held)))]
        for sample, stamp in zip(held, stamps):
            self._on_sample(sample._replace(stamp=stamp))

    def _note(self, interval: int) -> None:
        self._intervals.append(interval)
        self._total += interval
        if len(self._intervals) > _INTERVALS:
            self._total -= self._intervals.popleft()
