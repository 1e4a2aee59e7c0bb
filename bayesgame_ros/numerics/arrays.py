"""The array types of the package, and ways to make arrays."""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bayesgame_ros._jit import lean

Array = NDArray[np.float64]
Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]

NANOSECONDS = 1_000_000_000
"""In a second."""

_CACHE_LINE_BYTES = 64
_DOUBLE_BYTES = 8


def records(names: str, count: int = 1) -> np.ndarray:
    """Return zeroed records with these fields, which compiled code can change in place."""
    return np.zeros(count, dtype=[(name, "f8") for name in names.split()])


def aligned_zeros(*shape: int) -> Array:
    """Return zeros that start on a cache line, where vector loads are quickest."""
    size = math.prod(shape)
    padded = np.zeros(size + _CACHE_LINE_BYTES // _DOUBLE_BYTES)
    bytes_to_next_line = -padded.ctypes.data % _CACHE_LINE_BYTES
    start = bytes_to_next_line // _DOUBLE_BYTES
    return padded[start : start + size].reshape(shape)


def read_only_copy(values: ArrayLike) -> Array:
    """Return a read-only copy, which is safe to hand to another thread."""
    copy = np.array(values, dtype=float, order="C")
    copy.setflags(write=False)
    return copy


@lean
def wrap_angle(angle: float) -> float:
    """Return the same angle in [-π, π)."""
    return angle - math.tau * np.floor(angle / math.tau + 0.5)


def covariance_root(covariance: Array) -> Array:
    """Return an L with L Lᵀ = covariance."""
    try:
        return np.asarray(np.linalg.cholesky(covariance), dtype=float)
    except np.linalg.LinAlgError:  # It is only semidefinite, as for weights that are known.
        values, vectors = np.linalg.eigh(covariance)
        return np.asarray(vectors * np.sqrt(np.maximum(values, 0)))


def period_index(stamp: int, rate: float) -> int:
    """Return in which period of 1 / `rate` seconds a stamp in nanoseconds lies."""
    return stamp // round(NANOSECONDS / rate)
