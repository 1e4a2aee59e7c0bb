"""Notices data that have been seen before, as from a looping bag, in constant memory."""

from collections import deque

from bayesgame_ros.findings import Effect, Finding
from bayesgame_ros.inference.levels import LOOSE_TOLERANCE

_RUN = 8  # A coarse sensor repeats a value, but not so many different ones in order.
_CAPACITY = 2048


class Repeats:
    """It keeps the hashes that a stride divides, so each pass picks the same runs."""

    def __init__(self) -> None:
        self._recent: deque[int] = deque(maxlen=_RUN)
        self._counts: dict[int, int] = {}
        self._stride = 4

    def add(self, values: bytes) -> None:
        self._recent.append(own := hash(values))
        if own % self._stride or len({*self._recent}) < _RUN:
            return
        run = hash(tuple(self._recent)) // 2**32 * 2**32 + own % 2**32
        self._counts[run] = self._counts.get(run, 0) + 1
        if len(self._counts) > _CAPACITY:
            self._stride *= 2
            self._counts = {k: count for k, count in self._counts.items() if not k % self._stride}

    def finding(self) -> Finding | None:
        passes = sum(self._counts.values()) / max(len(self._counts), 1)
        if passes <= 1 + 2 * LOOSE_TOLERANCE:
            return None
        return Finding(
            "data_repeated",
            f"The same data have come about {passes:.2g} times, as from a looping bag, so the "
            f"bands are {passes**0.5:.2g} times too narrow. Replay one pass with --end, or set the "
            "parameter reset_on_time_jump.",
            effect=Effect.DOUBT,
        )
