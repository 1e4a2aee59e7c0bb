"""Small dense linear algebra for compiled code."""

import math

import numpy as np

from bayesgame_ros._jit import compiled, lean
from bayesgame_ros._jit.intrinsics import PLAIN, UPPER, dpotrf, dpotri, dsyrk
from bayesgame_ros.numerics.arrays import Array

_LARGE = 48  # From this size on, LAPACK is quicker than plain loops.


def is_positive_definite(matrix: Array) -> bool:
    if not np.isfinite(matrix).all() or not np.allclose(matrix, matrix.T):
        return False
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return True


@lean
def cholesky(matrix: Array) -> bool:
    """Overwrite the lower triangle with L, where L Lᵀ = matrix. False if there is no such L."""
    size = len(matrix)
    if size >= _LARGE and matrix.strides[1] == 8:
        failed = dpotrf((UPPER, size, matrix, matrix.strides[0] // 8, 0))
        return not failed and matrix[size - 1, size - 1] < math.inf
    for i in range(size):
        for j in range(i + 1):
            rest = matrix[i, j]
            for k in range(j):
                rest -= matrix[i, k] * matrix[j, k]
            if j < i:
                matrix[i, j] = rest / matrix[j, j]
            elif 0.0 < rest < math.inf:
                matrix[i, i] = math.sqrt(rest)
            else:
                return False
    return True


@lean
def whiten(factor: Array, vector: Array) -> float:
    """Overwrite v with L⁻¹ v, and return its squared length vᵀ (L Lᵀ)⁻¹ v."""
    length = 0.0
    for i in range(len(vector)):
        rest = vector[i]
        for k in range(i):
            rest -= factor[i, k] * vector[k]
        vector[i] = rest / factor[i, i]
        length += vector[i] ** 2
    return length


@lean
def solve(factor: Array, vector: Array) -> None:
    """Overwrite v with (L Lᵀ)⁻¹ v."""
    whiten(factor, vector)
    for i in range(len(vector) - 1, -1, -1):
        value = vector[i] / factor[i, i]
        vector[i] = value
        for k in range(i):
            vector[k] -= factor[i, k] * value


@compiled
def inverse(factor: Array, result: Array) -> None:
    """Overwrite `result` with (L Lᵀ)⁻¹."""
    size = len(result)
    if size >= _LARGE:
        columns = factor.copy()
        dpotri((UPPER, size, columns, size, 0))
        for a in range(size):
            for b in range(a + 1):
                result[a, b] = result[b, a] = columns[a, b]
        return
    columns = np.zeros(result.shape)
    for a in range(len(result)):
        columns[a, a] = 1.0
        whiten(factor, columns[a])
        for b in range(a + 1):
            result[a, b] = result[b, a] = dot(columns[a], columns[b])


@compiled
def gram(rows: Array) -> Array:
    """The lower triangle of rowsᵀ rows."""
    count, size = rows.shape
    result = np.zeros((size, size))
    dsyrk((UPPER, PLAIN, size, count, 1.0, np.ascontiguousarray(rows), size, 0.0, result, size))
    return result


@lean
def quadratic(matrix: Array, vector: Array) -> float:
    """vᵀ M v, over the leading block of M that v reaches."""
    total = 0.0
    for a in range(len(vector)):
        along = 0.0
        for b in range(len(vector)):
            along += matrix[a, b] * vector[b]
        total += vector[a] * along
    return total


@lean
def add_scaled(target: Array, factor: float, source: Array) -> None:
    for i in range(len(target)):
        target[i] += factor * source[i]


@lean
def dot(left: Array, right: Array) -> float:
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@lean
def copy_into(target: Array, source: Array) -> None:
    """target[:] = source, which Numba takes seconds to compile in that form."""
    for i in range(len(target)):
        target[i] = source[i]
