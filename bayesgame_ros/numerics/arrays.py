"""The array types of the package, and ways to make arrays."""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bayesgame_ros._jit import lean

Array = NDArray[np.float64]
Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]

NANOSECONDS = 1_000_000_000


def records(names: str, count: int = 1) -> np.ndarray:
    """Zeroed records of named numbers, which compiled code can change in place."""
    return np.zeros(count, dtype=[(name, "f8") for name in names.split()])


def aligned_zeros(*shape: int) -> Array:
    """Zeros that start on a cache line, where vector loads are quickest."""
    size = math.prod(shape)
    room = np.zeros(size + 8)
    return room[-room.ctypes.data % 64 // 8 :][:size].reshape(shape)


def frozen(values: ArrayLike) -> Array:
    """A read-only copy, safe to hand to another thread."""
    copy = np.array(values, dtype=float, order="C")
    copy.setflags(write=False)
    return copy


@lean
def wrap(angle: float) -> float:
    """The same angle in [-pi, pi)."""
    return angle - math.tau * np.floor(angle / math.tau + 0.5)
