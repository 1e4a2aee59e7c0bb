"""The last samples as means over short blocks, whatever their rate or their unit of time."""

from collections import deque
from typing import NamedTuple

import numpy as np

from bayesgame_ros.numerics import NANOSECONDS, Array, Mask

KEPT = 1200
_LENGTH, _MOST_SAMPLES = NANOSECONDS // 20, 128
_GAP = 5  # Usual intervals; and a gap is longer than a block.
_THIRD = 20  # The variance of a third difference of white noise.


class Block(NamedTuple):
    """Or many, along a first axis."""

    time: float | Array
    joined: bool | Mask
    """Whether it follows the one before without a gap."""
    samples: int | Array
    mean: Array
    roughness: Array
    """The variance of white noise that would give its third differences."""


def merge(blocks: Block, count: int) -> Block:
    """Each `count` blocks as one. One that holds a gap is joined to neither neighbour."""
    time, joined, samples, mean, roughness = (
        np.reshape(part[: len(part) // count * count], (-1, count, *part.shape[1:]))
        for part in map(np.asarray, blocks)
    )
    whole = joined.sum(axis=1) == count
    whole = whole & np.append(True, whole[:-1])
    return Block(time.mean(1), whole, samples.sum(1), mean.mean(1), roughness.mean(1))


class Blocks:
    def __init__(self, turning: Mask) -> None:
        """`turning` marks the columns that wrap."""
        self.closed: deque[Block] = deque(maxlen=KEPT)
        self._turning = np.flatnonzero(turning)
        self.rows = np.zeros((3 + _MOST_SAMPLES, len(turning)))
        """The three samples before the open block, then its own."""
        self.count = self._first = self._last = self._times = self._before = 0
        self._origin: int | None = None
        self._interval, self._joined = 0.0, False

    def open_row(self, stamp: int) -> Array:
        """The row to fill for the next sample."""
        interval, self._last = stamp - self._last, stamp
        if self._origin is None:
            self._origin, interval = stamp, -1
        usual = self._interval or interval
        if interval < 0 or interval > max(_GAP * usual, 2 * _LENGTH):
            self.count = self._before = 0
            self._joined = False
        elif self.count and (
            stamp - self._first + usual / 2 > _LENGTH or self.count == _MOST_SAMPLES
        ):
            self._close(self._origin)
        if interval > 0:
            self._interval = usual + (min(interval, _GAP * usual) - usual) / 10
        if not self.count:
            self._first, self._times = stamp, 0
        self._times += stamp - self._first
        self.count += 1
        return self.rows[2 + self.count]

    def _close(self, origin: int) -> None:
        rows = self.rows[3 - self._before : 3 + self.count]
        if len(self._turning):
            rows[:, self._turning] = np.unwrap(rows[:, self._turning], axis=0)
        third = rows[3:] - rows[:-3] + 3 * (rows[1:-2] - rows[2:-1])
        roughness = np.einsum("ij,ij->j", third, third) / (_THIRD * max(len(third), 1))
        time = (self._first - origin + self._times / self.count) / NANOSECONDS
        mean = rows[self._before :].sum(axis=0) / self.count
        self.closed.append(Block(time, self._joined, self.count, mean, roughness))
        self._before = min(len(rows), 3)
        self.rows[3 - self._before : 3] = rows[-self._before :].copy()
        self.count, self._joined = 0, True
