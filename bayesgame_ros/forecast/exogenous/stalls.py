"""Gives samples that a stall has bunched together their even times back.

Messages without a stamp are timed by their arrival. If their sender or a busy machine stalls, none
comes for a while, and then all that were due come at once. On those times a smooth signal stands
still and then leaps. The autoregression would take the leap for noise, and remember it for a
minute, and the calibration would take it for a miss of every pending forecast.
"""

from typing import NamedTuple

from bayesgame_ros.forecast.exogenous.history import LONGEST_BRIDGED_PAUSE
from bayesgame_ros.game.sample import Sample
from bayesgame_ros.numerics import NANOSECONDS

_PAUSE_PERIODS = 2.5  # A shorter pause is jitter, or one lost message.
_BURST_SHARE = 0.5  # An interval below this share of the period lies within a burst.
_CALM_INTERVALS = 4  # A burst may stall too, so it has ended only after so many longer intervals.
_PERIOD_MEMORY = 100  # The period is an exponential average over about this many samples.
_LONGEST_PAUSE = LONGEST_BRIDGED_PAUSE * NANOSECONDS  # A longer one stays a gap.
_LONGEST_HOLD = 2 * _LONGEST_PAUSE
_MOST_HELD = 5000  # This bounds the memory if the clock stands still.


class TimedSample(NamedTuple):
    """A sample whose time is settled."""

    sample: Sample
    lateness: int = 0
    """The nanoseconds by which its stamp was moved back."""


class StallRepair:
    """Holds back the samples after a pause until they have caught up, and spreads them over it.

    A pause that no burst follows was a loss. The samples after it keep their times.
    """

    def __init__(self) -> None:
        self._last_stamp: int | None = None
        """That of the last sample that was passed on."""
        self._period = 0.0
        self._intervals = 0
        self._held: list[Sample] = []
        self._burst_length = 0
        """How many of the held samples had come by the end of the last burst among them."""

    def add(self, sample: Sample) -> list[TimedSample]:
        """Take in a sample, and return those whose times are now settled, oldest first."""
        if self._last_stamp is None:
            return self._pass_on([TimedSample(sample)])
        previous = self._held[-1].stamp if self._held else self._last_stamp
        interval = sample.stamp - previous
        if not 0 <= interval <= _LONGEST_PAUSE:
            return self._release() + self._pass_on([TimedSample(sample)])
        follows_pause = 0 < _PAUSE_PERIODS * self._period < interval
        if not (self._held or follows_pause):
            return self._pass_on([TimedSample(sample)])

        self._held.append(sample)
        count = len(self._held)
        if interval < _BURST_SHARE * self._period:
            self._burst_length = count
        elapsed = sample.stamp - self._last_stamp
        has_caught_up = elapsed < (count + _BURST_SHARE) * self._period
        is_calm = count - self._burst_length > _CALM_INTERVALS
        is_overdue = elapsed > _LONGEST_HOLD or count >= _MOST_HELD
        return self._release() if has_caught_up or is_calm or is_overdue else []

    def release_after_loss(self) -> list[TimedSample]:
        """Return the held samples at once if they have come at their usual pace so far."""
        if len(self._held) > 1 and not self._burst_length:
            return self._release()
        return []

    def _release(self) -> list[TimedSample]:
        """Return the held samples. Those of a burst lie a period apart, and end as it did."""
        burst = self._held[: self._burst_length]
        others = self._held[self._burst_length :]
        self._held = []
        self._burst_length = 0
        timed = []
        if burst and self._last_stamp is not None:
            end = burst[-1].stamp
            spacing = min(self._period, (end - self._last_stamp) / len(burst))
            for later, sample in zip(reversed(range(len(burst))), burst):
                stamp = min(sample.stamp, end - round(later * spacing))
                timed.append(TimedSample(sample._replace(stamp=stamp), sample.stamp - stamp))
        return self._pass_on(timed + [TimedSample(sample) for sample in others])

    def _pass_on(self, timed: list[TimedSample]) -> list[TimedSample]:
        """Update the period with the samples' times, and return them."""
        for sample, _ in timed:
            if self._last_stamp is not None:
                self._count_interval(sample.stamp - self._last_stamp)
            self._last_stamp = sample.stamp
        return timed

    def _count_interval(self, interval: int) -> None:
        if 0 <= interval <= _LONGEST_PAUSE:
            self._intervals = min(self._intervals + 1, _PERIOD_MEMORY)
            self._period += (interval - self._period) / self._intervals
