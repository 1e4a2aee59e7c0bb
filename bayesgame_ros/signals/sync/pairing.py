"""Pairs the messages of a stream without stamps with the samples, first with first.

Topics that one loop publishes arrive with jitter that can exceed their period, so the nearest
arrival is often the wrong partner. Their order is reliable, though. Pairing in order ends when the
pairs drift apart, as after a loss or at another rate. A stall does not end it, because the topics
then still take turns.
"""

_PERIOD_GAIN = 0.05  # The period is an exponential average over about 20 samples.
_SLIP_RATIO = 8  # A message this many times nearer than the paired one is evidence of a slip.
_MOST_SLIPS = 4  # This much net evidence ends pairing in order.
_SAMPLES_TO_RESUME = 50  # It resumes once order and nearness have agreed so many times in a row.


class OrderPairing:
    """The progress of pairing through one buffer, whose messages it knows by their index."""

    def __init__(self, tolerance: int, timeout: int) -> None:
        self._tolerance = tolerance
        self._timeout = timeout
        self.next_index = 0
        """The oldest message that has not been paired."""
        self.last_sample_time: int | None = None
        """The time of the previous sample, if that was paired in order."""
        self.suspended_for = 0
        """The samples that must still be in step before pairing in order resumes."""
        self._slips = 0
        self._period = 0.0

    def pair(self, times: list[int], time: int, next_time: float) -> bool:
        """Pair the message at `next_index` with the sample at `time`, and return whether it fits.

        `times` are those of the messages, and `next_time` is that of the next sample.
        """
        index = self.next_index
        previous = self.last_sample_time
        if previous is not None and index > 0:
            gain = _PERIOD_GAIN if self._period else 1
            self._period += gain * (time - previous - self._period)
            if self._has_slipped(times, index - 1, previous):
                self._slips += 1
            elif self._slips:
                self._slips -= 1

        overtaken = index + 1 < len(times) and times[index + 1] <= time
        in_turn = previous is not None and previous <= times[index] <= next_time and not overtaken
        reach = self._timeout if in_turn else self._tolerance
        if self._slips >= _MOST_SLIPS or abs(times[index] - time) > reach:
            self._slips = 0
            self.suspended_for = _SAMPLES_TO_RESUME
            self.last_sample_time = None
            return False
        self.next_index = index + 1
        self.last_sample_time = time
        return True

    def note_nearest(self, index: int) -> None:
        """Note that a sample took this message for its nearness, and whether order agrees."""
        if index == self.next_index:
            self.suspended_for = max(self.suspended_for - 1, 0)
        else:
            self.suspended_for = _SAMPLES_TO_RESUME
        self.next_index = index + 1

    def _has_slipped(self, times: list[int], paired: int, sample_time: int) -> bool:
        """Return whether a neighbour of the paired message was clearly nearer to its sample."""
        distance = abs(times[paired] - sample_time)
        if distance <= self._period / 2:
            return False
        nearest = abs(times[paired + 1] - sample_time)
        if paired > 0:
            nearest = min(nearest, abs(times[paired - 1] - sample_time))
        return distance > _SLIP_RATIO * nearest
