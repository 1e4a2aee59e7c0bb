"""Statistics over rollouts, which are stored as (times, signals, rollouts) in single precision."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayesgame_ros._jit import compiled, lean
from bayesgame_ros._jit.intrinsics import trailing_zeros
from bayesgame_ros.numerics import Array

Paths = NDArray[np.float32]
MEAN, LOWER, UPPER, MINIMUM, MAXIMUM = range(5)
_TAIL = 0.025


@compiled
def summarise(paths: Paths, count: int) -> Array:
    """MEAN, the 95% band, MINIMUM and MAXIMUM of the first `count` rollouts: (5, times, signals).

    The band is exactly NumPy's linear quantile. A few rollouts give thresholds that cut off a
    little more than each tail, so that only those few per cent need ordering.
    """
    times, signals, _ = paths.shape
    summary = np.empty((5, times, signals))
    position = _TAIL * (count - 1)
    rank = int(position)
    tails = np.empty((3, count + 1), dtype=np.float32)
    flags = np.zeros(8 * (count // 8 + 1), dtype=np.uint8)
    words = flags.view(np.uint64)
    for t in range(times):
        for j in range(signals):
            values = paths[t, j, :count]
            low, high = _find_thresholds(values, tails)
            total, below, above = _gather_tails(values, low, high, flags, words, tails)
            if min(below, above) < rank + 2:
                for s in range(count):
                    tails[0, s], tails[1, s] = values[s], -values[s]
                below = above = count
            summary[MEAN, t, j] = total / count
            for side in range(2):
                size, sign, least = above if side else below, 1 - 2 * side, tails[side, 0]
                for s in range(size):
                    least = min(least, tails[side, s])
                at, after = _select(tails[side], tails[2], size, rank)
                summary[MINIMUM + side, t, j] = sign * least
                summary[LOWER + side, t, j] = sign * (at + (position - rank) * (after - at))
    return summary


@lean
def _find_thresholds(values: Paths, tails: Paths) -> tuple[np.float32, np.float32]:
    """About 4% of values lie below the median of the minima of groups of 16; likewise above."""
    groups = min(len(values) // 16, 128)
    if groups < 4:
        return np.float32(np.inf), np.float32(-np.inf)
    tails[0, :groups].fill(np.inf)
    tails[1, :groups].fill(np.inf)
    for member in range(16):
        part = values[member * groups :]
        for s in range(groups):
            tails[0, s] = part[s] if part[s] < tails[0, s] else tails[0, s]
            tails[1, s] = -part[s] if -part[s] < tails[1, s] else tails[1, s]
    rank = int(0.42 * groups + math.sqrt(groups))
    low, high = _select(tails[0], tails[2], groups, rank), _select(tails[1], tails[2], groups, rank)
    return np.float32(low[0]), np.float32(-high[0])


@lean
def _gather_tails(
    values: Paths,
    low: np.float32,
    high: np.float32,
    flags: NDArray[np.uint8],
    words: NDArray[np.uint64],
    tails: Paths,
) -> tuple[float, int, int]:
    """Copy the values ≤ low, and minus those ≥ high. Returns the sum of all, and the two counts."""
    total, below, above = 0.0, 0, 0
    for s in range(len(values)):
        total += values[s]
    for s in range(len(values)):
        flags[s] = (values[s] <= low) | (values[s] >= high)
    for block in range(0, len(words), 8):
        bits = np.uint64(0)
        for k in range(min(8, len(words) - block)):  # The product packs eight flags into a byte.
            byte = (words[block + k] * np.uint64(0x0102040810204080)) >> np.uint64(56)
            bits |= byte << np.uint64(8 * k)
        while bits:
            value = values[np.uint64(8 * block) + trailing_zeros(bits)]
            bits &= bits - np.uint64(1)
            tails[0, np.uint64(below)], tails[1, np.uint64(above)] = value, -value
            below += value <= low
            above += value >= high
    return total, below, above


@lean
def _select(values: Paths, spare: Paths, size: int, rank: int) -> tuple[float, float]:
    """The values of this rank and the next, by quickselect without branches. Uses up `values`."""
    after: Any = np.float32(np.inf)
    while True:
        a, b, c = values[0], values[size // 2], values[size - 1]
        pivot, smaller, larger = max(min(a, b), min(max(a, b), c)), 0, 0
        for s in range(size):
            value = values[s]
            values[np.uint64(smaller)] = spare[np.uint64(larger)] = value  # No check for < 0.
            smaller += value < pivot
            larger += value > pivot
        if rank < smaller:
            size, after = smaller, pivot
        elif rank >= size - larger:
            rank, size = rank - (size - larger), larger
            for s in range(size):
                values[s] = spare[s]
        else:
            for s in range(larger):
                after = min(after, spare[s])
            return pivot, pivot if rank + 1 < size - larger or after == np.inf else after


@compiled
def largest_deviations(paths: Paths, start: int, stop: int, centre: Array, width: Array) -> Array:
    """Each rollout's largest |value - centre| / width, over all times and signals."""
    scores = np.zeros(stop - start)
    for t in range(paths.shape[0]):
        for j in range(paths.shape[1]):
            values, middle, unit = paths[t, j, start:stop], centre[t, j], 1 / width[t, j]
            for s in range(len(scores)):
                scores[s] = max(scores[s], abs(values[s] - middle) * unit)
    return scores
