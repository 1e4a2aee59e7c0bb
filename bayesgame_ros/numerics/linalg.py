"""Small dense linear algebra for compiled code.

A `factor` is a matrix whose lower triangle holds the Cholesky factor L, as `cholesky` leaves it.
Its upper triangle is never read. Results are written in place, so that few of these allocate.
"""

import math

import numpy as np

from bayesgame_ros._jit import compiled, lean
from bayesgame_ros._jit.intrinsics import NO_TRANSPOSE, UPPER, dpotrf, dpotri, dsyrk
from bayesgame_ros.numerics.arrays import Array

TINY = 1e-300
"""It keeps a denominator from being zero, and changes no other."""
JITTER = 1e-13
"""A diagonal is raised by this share before it is factored, since rounding may have lowered it."""

_LAPACK_SIZE = 48  # From this size on, LAPACK is quicker than plain loops.
_DOUBLE_BYTES = 8


def is_positive_definite(matrix: Array) -> bool:
    """Return whether a matrix is finite, symmetric and positive definite. This is for Python."""
    if not np.isfinite(matrix).all() or not np.allclose(matrix, matrix.T):
        return False
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return True


@lean
def cholesky(matrix: Array) -> bool:
    """Overwrite the lower triangle with L, where L Lᵀ = matrix. Return False if there is none."""
    size = len(matrix)
    if size >= _LAPACK_SIZE and matrix.strides[1] == _DOUBLE_BYTES:
        leading_dimension = matrix.strides[0] // _DOUBLE_BYTES
        failed = dpotrf((UPPER, size, matrix, leading_dimension, 0))
        # LAPACK may pass an entry that is not finite, which then reaches the last pivot.
        return not failed and matrix[size - 1, size - 1] < math.inf
    for i in range(size):
        for j in range(i + 1):
            remainder = matrix[i, j]
            for k in range(j):
                remainder -= matrix[i, k] * matrix[j, k]
            if j < i:
                matrix[i, j] = remainder / matrix[j, j]
            elif 0.0 < remainder < math.inf:
                matrix[i, i] = math.sqrt(remainder)
            else:
                return False
    return True


@lean
def whiten(factor: Array, vector: Array) -> float:
    """Overwrite v with L⁻¹ v, and return its squared length vᵀ (L Lᵀ)⁻¹ v."""
    squared_length = 0.0
    for i in range(len(vector)):
        remainder = vector[i]
        for k in range(i):
            remainder -= factor[i, k] * vector[k]
        vector[i] = remainder / factor[i, i]
        squared_length += vector[i] ** 2
    return squared_length


@lean
def cholesky_solve(factor: Array, vector: Array) -> None:
    """Overwrite v with (L Lᵀ)⁻¹ v, by forward and back substitution."""
    whiten(factor, vector)
    for i in range(len(vector) - 1, -1, -1):
        value = vector[i] / factor[i, i]
        vector[i] = value
        for k in range(i):
            vector[k] -= factor[i, k] * value


@compiled
def cholesky_inverse(factor: Array, result: Array) -> None:
    """Overwrite `result` with (L Lᵀ)⁻¹."""
    size = len(result)
    if size >= _LAPACK_SIZE:
        triangle = factor.copy()
        dpotri((UPPER, size, triangle, size, 0))
        for a in range(size):
            for b in range(a + 1):
                result[a, b] = triangle[a, b]
                result[b, a] = triangle[a, b]
        return
    columns = np.zeros(result.shape)  # Those of L⁻¹, whose inner products are the result.
    for a in range(size):
        columns[a, a] = 1.0
        whiten(factor, columns[a])
        for b in range(a + 1):
            entry = dot(columns[a], columns[b])
            result[a, b] = entry
            result[b, a] = entry


@compiled
def gram(rows: Array) -> Array:
    """Return the lower triangle of the Gram matrix rowsᵀ rows."""
    count, size = rows.shape
    result = np.zeros((size, size))
    contiguous = np.ascontiguousarray(rows)
    dsyrk((UPPER, NO_TRANSPOSE, size, count, 1.0, contiguous, size, 0.0, result, size))
    return result


@lean
def quadratic_form(matrix: Array, vector: Array) -> float:
    """Return vᵀ M v, over the leading block of M that v reaches."""
    total = 0.0
    for a in range(len(vector)):
        row_product = 0.0
        for b in range(len(vector)):
            row_product += matrix[a, b] * vector[b]
        total += vector[a] * row_product
    return total


@lean
def add_scaled(target: Array, factor: float, source: Array) -> None:
    """Add factor · source to the target. The source may be the longer."""
    for i in range(len(target)):
        target[i] += factor * source[i]


@lean
def dot(left: Array, right: Array) -> float:
    """Return the inner product. The right vector may be the longer."""
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@lean
def copy_into(target: Array, source: Array) -> None:
    """Fill the target from the source. Numba takes seconds to compile `target[:] = source`."""
    for i in range(len(target)):
        target[i] = source[i]
