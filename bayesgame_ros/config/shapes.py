"""Turns a game file's lists into arrays of the right shape, or names the key that is wrong."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayesgame_ros.errors import InputError
from bayesgame_ros.numerics import Array, is_positive_definite


def vector(values: Sequence[float], size: int, key: str, spread: bool = False) -> Array:
    """With `spread`, a single number stands for all."""
    if len(values) != size and not (spread and len(values) == 1):
        raise InputError(f"{key} has {len(values)} numbers; give {size}")
    return np.array(np.broadcast_to(values, size), dtype=float)


def check_matrix(rows: Sequence[Sequence[Any]], height: int, width: int, key: str) -> None:
    if len(rows) != height or any(len(row) != width for row in rows) or not width:
        found = f"rows of {[len(row) for row in rows]} entries"
        raise InputError(f"{key} has {found}; give {height} rows of {width or 'one or more'}")


def positive_definite(rows: Sequence[Sequence[float]], size: int, key: str) -> Array:
    """From a number, a diagonal or a whole matrix."""
    if len(rows) == 1:
        matrix = np.diag(vector(rows[0], size, key, spread=True))
    else:
        check_matrix(rows, size, size, key)
        matrix = np.array(rows, dtype=float)
    if not is_positive_definite(matrix):
        raise InputError(
            f"{key} is not positive definite; make it symmetric, with positive eigenvalues"
        )
    return matrix
