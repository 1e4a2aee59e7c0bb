"""One topic's recent messages, and what they say its value was at a given time."""

import math
from bisect import bisect_left, bisect_right
from collections import Counter
from itertools import compress

from bayesgame_ros.signals.mapping import Stream
from bayesgame_ros.signals.sync.staleness import Staleness

CAPACITY = 4096
STALE = "stale reference"
Readings = list[float] | str
"""A message's numbers, or why it has none."""

_KEPT = -(2**63)  # The time of a held value from before a jump.
_CLEARLY = 8  # A message this many times nearer than the paired one is evidence of a slip.
_SLIPS = 4  # This much net evidence ends pairing in order.
_IN_STEP = 50  # This many samples in step resume it.


class Buffer:
    """`value_at` answers with readings, a reason to drop the sample, or None for "not yet"."""

    def __init__(self, stream: Stream, tolerance: int, timeout: int, dropped: Counter[str]) -> None:
        self.stream, self._tolerance, self._timeout = stream, tolerance, timeout
        self._dropped = dropped
        self._turns = [(k, math.tau / c.scale) for k, c in enumerate(stream.channels) if c.angle]
        self.times: list[int] = []
        self.values: list[Readings] = []
        self.newest: int | None = None
        self.floor = -math.inf
        """Messages up to this time come too late."""
        self._stamped = True
        self._stray: tuple[int, Readings] | None = None
        self._next = 0  # The oldest message that has not been paired.
        self._paired_at: int | None = None
        self._slips, self._period = 0, 0.0
        self._out_of_step = 0
        self._streaming = True
        self._staleness = Staleness(stream.channels[0].streamed, tolerance, timeout)
        self._absent: Readings | None = [] if stream.optional else None
        """What stands for a held value before the first."""

    def push(self, time: int, stamped: bool, readings: Readings) -> bool:
        """Store a message. True if it confirms that time has jumped back."""
        newest, self._stamped = self.newest, stamped
        if newest is not None and time < newest - 2 * self._timeout:
            if self._stray is None and not self.stream.held:  # One alone is merely very late.
                self._stray = time, readings
                return False
            stray = self._stray
            self.restart()
            if stray:
                self.push(stray[0], stamped, stray[1])
            self.push(time, stamped, readings)
            return True
        if self._stray:
            self._stray = None
            self._dropped["late"] += 1
        if newest is not None and time <= newest and not stamped:
            time = newest + 1  # A simulated clock may not have ticked between two messages.
        if newest is None or time > newest:
            self._streaming = newest is None or time - newest <= self._tolerance
            if self.stream.held and isinstance(readings, list):
                self._staleness.note(time, readings)
            self.newest = time
            self.times.append(time)
            self.values.append(readings)
        else:
            place = bisect_left(self.times, time)
            if time == self.floor or self.times[place : place + 1] == [time]:
                self._dropped["repeated"] += 1
            elif time < self.floor:
                self._dropped["late"] += 1
            else:
                self.times.insert(place, time)
                self.values.insert(place, readings)
        return False

    def part(self, kept: list[bool], dropped: Counter[str]) -> "Buffer":
        """A buffer for some of the channels, with what has come for them."""
        stream = Stream(self.stream.topic, list(compress(self.stream.channels, kept)))
        part = Buffer(stream, self._tolerance, self._timeout, dropped)
        for time, value in zip(self.times, self.values):
            own = value if isinstance(value, str) else list(compress(value, kept))
            part.push(time, self._stamped, own)
        return part

    def restart(self) -> None:
        """Forget the past. A held value stays, since its publisher may never send it again."""
        kept = self.values[-1:] if self.stream.held else []
        self.times, self.values = [_KEPT] * len(kept), kept
        self.newest = self._stray = self._paired_at = None
        self.floor, self._next = -math.inf, 0

    def forget(self) -> None:
        """Forget a held value too, since it may have changed unheard."""
        if self.stream.held and self.times:
            self._absent = STALE
        self.values = []
        self.restart()

    def discard(self, count: int) -> None:
        del self.times[:count], self.values[:count]
        self._next = self._next - count if self._next > count else 0

    def value_at(self, time: int, following: float, waited: bool) -> Readings | None:
        """`following` is the next sample's time, if known. `waited` says that time is up."""
        times, held = self.times, self.stream.held
        if not times:
            if not waited and self._streaming:
                return None
            self._streaming = not self.stream.optional
            return "silent" if self._absent is None else self._absent
        recent = self._streaming and times[-1] >= time - self._tolerance
        if held and not recent and self._paired_at is None:
            return self._last_before(time, waited)
        if not waited and times[0] > time + 2 * self._timeout:
            return None  # This topic may be about to follow a jump back in time.
        if not self._stamped and not self._out_of_step:
            if self._next < len(times):
                if self._pair_in_order(time, following):
                    return self.values[self._next - 1]
            elif not waited:
                return None
        if times[-1] < time and not waited:
            return None
        if held and (self._stamped or times[-1] < time - self._tolerance):
            return self._last_before(time, waited)
        return self._nearest(time, waited)

    def _pair_in_order(self, time: int, following: float) -> bool:
        """Topics without stamps that tick together pair first with first, whatever the jitter.

        That ends when the pairs drift apart, as after a loss or at another rate. A stall does not
        end it, because the topics then still take turns.
        """
        times, k, before = self.times, self._next, self._paired_at
        if before is not None and k:
            self._period += (0.05 if self._period else 1) * (time - before - self._period)
            apart = abs(times[k - 1] - before)
            if apart > self._period / 2 and apart > _CLEARLY * self._nearest_rival(k, before):
                self._slips += 1
            elif self._slips:
                self._slips -= 1
        overtaken = k + 1 < len(times) and times[k + 1] <= time
        in_turn = before is not None and before <= times[k] <= following and not overtaken
        reach = self._timeout if in_turn else self._tolerance
        if self._slips >= _SLIPS or abs(times[k] - time) > reach:
            self._slips, self._out_of_step, self._paired_at = 0, _IN_STEP, None
            return False
        self._next, self._paired_at = k + 1, time
        self._prune(k)
        return True

    def _nearest_rival(self, k: int, time: int) -> int:
        """How near to a time the neighbours of message k - 1 are."""
        return min(abs(each - time) for each in (self.times[k], *self.times[max(k - 2, 0) : k - 1]))

    def _last_before(self, time: int, waited: bool) -> Readings | None:
        """In a hole of a stream, a value counts only if the next message confirms it."""
        place, self._paired_at = bisect_right(self.times, time) - 1, None
        if place < 0:
            return "unmatched" if self._absent is None else self._absent
        if self.times[place] > _KEPT and self._staleness.expires(time - self.times[place]):
            if place + 1 == len(self.times):
                return STALE if waited else None
            if self.values[place + 1] != self.values[place]:
                return STALE
        value, self._next = self.values[place], place + 1
        self._prune(place)
        return value

    def _nearest(self, time: int, waited: bool) -> Readings | None:
        """Interpolated between stamped neighbours; else the nearest within the tolerance."""
        times, values = self.times, self.values
        after = min(bisect_left(times, time), len(times) - 1)
        before = max(after - 1, 0)
        nearest = before if abs(times[before] - time) < abs(times[after] - time) else after
        if not self._stamped:
            in_step = nearest == self._next
            self._out_of_step = max(self._out_of_step - 1, 0) if in_step else _IN_STEP
            self._next = nearest + 1
        value, first, second = values[nearest], values[before], values[after]
        early, late = time - times[before], times[after] - time
        between = self._stamped and min(early, late) > 0 and max(early, late) <= self._tolerance
        if abs(times[nearest] - time) > self._tolerance:
            if self.stream.held:
                return self._last_before(time, waited)
            value = "silent" if time - times[-1] > self._tolerance else "unmatched"
        elif between and isinstance(first, list) and isinstance(second, list):
            share = early / (early + late)
            value = [a + share * (b - a) for a, b in zip(first, second)]
            for k, turn in self._turns:
                value[k] = first[k] + share * math.remainder(second[k] - first[k], turn)
        self._prune(before)
        return value

    def _prune(self, oldest_needed: int) -> None:
        if oldest_needed > 64:
            self.discard(oldest_needed - 2)
