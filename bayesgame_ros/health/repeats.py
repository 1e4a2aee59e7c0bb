"""Notices data that have been seen before, as from a looping bag, in constant memory."""

from collections import deque

from bayesgame_ros.findings import Effect, Finding
from bayesgame_ros.inference.levels import LOOSE_TOLERANCE

_RUN_LENGTH = 8  # A coarse sensor repeats a value, but not so many different ones in order.
_MOST_RUNS = 2048  # This bounds the memory, and still counts the passes to a few percent.
_FIRST_STRIDE = 4  # Even a short log has runs enough if only one in so many is counted.
_LOW_BITS = 2**32 - 1

# N passes make the bands √N times too narrow, and √(1 + 2ε) is about 1 + ε.
_MOST_PASSES = 1 + 2 * LOOSE_TOLERANCE


class RepeatDetector:
    """Counts how often runs of consecutive samples recur, by adaptive sampling of their hashes.

    A run is counted only if a stride divides the hash of its last sample, so each pass over the
    same data picks the same runs. The stride doubles whenever the table is full.
    """

    def __init__(self) -> None:
        self._recent_hashes: deque[int] = deque(maxlen=_RUN_LENGTH)
        self._counts: dict[int, int] = {}
        self._stride = _FIRST_STRIDE

    def add(self, values: bytes) -> None:
        """Take the numbers of the next sample."""
        sample_hash = hash(values)
        self._recent_hashes.append(sample_hash)
        if sample_hash % self._stride or len(set(self._recent_hashes)) < _RUN_LENGTH:
            return
        # The key keeps the low bits of the sample's hash, so that a later stride can test them.
        run_hash = hash(tuple(self._recent_hashes))
        key = (run_hash & ~_LOW_BITS) | (sample_hash & _LOW_BITS)
        self._counts[key] = self._counts.get(key, 0) + 1
        if len(self._counts) > _MOST_RUNS:
            self._double_stride()

    def finding(self) -> Finding | None:
        """Return a finding if the average run has come clearly more than once."""
        passes = sum(self._counts.values()) / max(len(self._counts), 1)
        if passes <= _MOST_PASSES:
            return None
        text = (
            f"The same data have come about {passes:.2g} times, as from a looping bag, so the "
            f"bands are {passes**0.5:.2g} times too narrow. Replay one pass with --end, or set the "
            "parameter reset_on_time_jump."
        )
        return Finding("data_repeated", text, effect=Effect.DOUBT)

    def _double_stride(self) -> None:
        self._stride *= 2
        self._counts = {
            key: count for key, count in self._counts.items() if key % self._stride == 0
        }
