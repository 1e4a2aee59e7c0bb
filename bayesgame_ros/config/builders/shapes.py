"""Turns a game file's lists into arrays of the right shape, or names the key that is wrong."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayesgame_ros.errors import InputError
from bayesgame_ros.numerics import Array, is_positive_definite


def vector(values: Sequence[float], size: int, key: str) -> Array:
    """Return exactly `size` numbers as an array."""
    if len(values) != size:
        raise InputError(f"{key} has {len(values)} numbers; give {size}")
    return np.array(values, dtype=float)


def broadcast_vector(values: Sequence[float], size: int, key: str) -> Array:
    """Return `size` numbers as an array. A single number stands for all of them."""
    if len(values) == 1:
        return np.full(size, values[0], dtype=float)
    return vector(values, size, key)


def interval(low: float | None, high: float | None) -> tuple[float, float]:
    """Return the two ends of an interval, with infinity for an open one."""
    return -np.inf if low is None else low, np.inf if high is None else high


def check_matrix(rows: Sequence[Sequence[Any]], height: int, width: int, key: str) -> None:
    """Raise an error unless the rows form a matrix of this shape, with at least one column."""
    lengths = [len(row) for row in rows]
    if lengths != [width] * height or not width:
        wanted = f"{height} rows of {width or 'one or more'}"
        raise InputError(f"{key} has rows of {lengths} entries; give {wanted}")


def positive_definite(rows: Sequence[Sequence[float]], size: int, key: str) -> Array:
    """Return a positive definite matrix, from a number, its diagonal or all its rows."""
    if len(rows) == 1:
        matrix = np.diag(broadcast_vector(rows[0], size, key))
    else:
        check_matrix(rows, size, size, key)
        matrix = np.array(rows, dtype=float)
    if not is_positive_definite(matrix):
        raise InputError(
            f"{key} is not positive definite; make it symmetric, with positive eigenvalues"
        )
    return matrix
