"""The variables of one response's regression, as a linear map of the stacked row v.

    variables = F [ψ(t - delay), the regressor of each linear habit, y]

F is the pre-whitening filter. Since v holds ψ, the need and y at several lags, both the delay and
the filter only weight entries of v. A new habit states its regressor in `_add_habit_regressors`,
and its size in `regressor_mean_square`.
"""

from typing import NamedTuple

import numpy as np

from bayesgame_ros._jit import compiled, lean
from bayesgame_ros.game.habits import FEEDFORWARD, INTEGRAL, OFFSET
from bayesgame_ros.inference.noise_aware.policy.estimate import HABITS
from bayesgame_ros.inference.noise_aware.policy.moments import (
    Moments,
    RowShape,
    constant_column,
    integral_column,
    mean_square,
    need_column,
    response_column,
)
from bayesgame_ros.inference.noise_aware.windowing.recent import FILTER_TAPS
from bayesgame_ros.numerics import Array, Indices

INTERPOLATION_POINTS = 4
"""A delay between two windows is interpolated by a cubic through so many."""

_MOST_TERMS = INTERPOLATION_POINTS + FILTER_TAPS - 1
_ROUNDING = 1e-12  # A smaller weight is zero, as at a delay of whole windows.


class RowMap(NamedTuple):
    """A sparse matrix: variable a is Σ_i weights[a, i] · v[columns[a, i]], for i < terms[a]."""

    columns: Indices
    weights: Array
    terms: Indices


@compiled
def map_variables(shape: RowShape, response: int, delay: float, taps: Array) -> RowMap:
    """Return the map from v to the variables, at a delay in windows and through a filter."""
    size = shape.features + HABITS + 1
    row_map = RowMap(
        columns=np.empty((size, _MOST_TERMS), dtype=np.int64),
        weights=np.empty((size, _MOST_TERMS)),
        terms=np.zeros(size, dtype=np.int64),
    )
    kernel = np.zeros(_MOST_TERMS)
    first_age = _delay_kernel(shape.depth - FILTER_TAPS + 1, delay, taps, kernel)
    for i in range(_MOST_TERMS):
        for a in range(shape.features):
            _add_term(row_map, a, (first_age + i) * shape.features + a, kernel[i])
    _add_habit_regressors(row_map, shape, response, taps, first_age, kernel)
    for lag in range(FILTER_TAPS):
        _add_term(row_map, size - 1, response_column(shape, lag, response), taps[lag])
    return row_map


@lean
def regressor_mean_square(moments: Moments, shape: RowShape, response: int, habit: int) -> float:
    """Return the mean square of a linear habit's regressor, without any delay or filter."""
    if habit == FEEDFORWARD:
        return mean_square(moments, need_column(shape, 0, response))
    if habit == INTEGRAL:
        return mean_square(moments, integral_column(shape, 0, response))
    return 1.0


@compiled
def pure_lag(lag: int) -> Array:
    """Return the taps of the filter that only delays by `lag` windows. Zero filters nothing."""
    taps = np.zeros(FILTER_TAPS)
    taps[lag] = 1.0
    return taps


@lean
def apply_map(row_map: RowMap, row: Array, variables: Array) -> None:
    """Write the variables of one stacked row, or of anything that is linear in such rows."""
    for a in range(len(variables)):
        total = 0.0
        for i in range(row_map.terms[a]):
            total += row_map.weights[a, i] * row[row_map.columns[a, i]]
        variables[a] = total


@lean
def map_products(row_map: RowMap, triangle: Array, factor: float, result: Array) -> None:
    """Write factor · M (Σ v vᵀ) Mᵀ for the map M, given the lower triangle of Σ v vᵀ."""
    for a in range(len(result)):
        for b in range(a + 1):
            total = 0.0
            for i in range(row_map.terms[a]):
                for j in range(row_map.terms[b]):
                    left = row_map.columns[a, i]
                    right = row_map.columns[b, j]
                    entry = triangle[max(left, right), min(left, right)]
                    total += row_map.weights[a, i] * row_map.weights[b, j] * entry
            result[a, b] = factor * total
            result[b, a] = factor * total


@lean
def _add_habit_regressors(
    row_map: RowMap, shape: RowShape, response: int, taps: Array, first_age: int, kernel: Array
) -> None:
    """Add each linear habit's regressor, through the filter. They follow the features.

    `kernel` is that filter together with the delay, for the ages from `first_age` on.
    """
    for i in range(len(kernel)):
        integral = integral_column(shape, first_age + i, response)
        _add_term(row_map, shape.features + INTEGRAL, integral, kernel[i])
    constant = 0.0
    for lag in range(FILTER_TAPS):
        need = need_column(shape, lag, response)
        _add_term(row_map, shape.features + FEEDFORWARD, need, taps[lag])
        constant += taps[lag]
    _add_term(row_map, shape.features + OFFSET, constant_column(shape), constant)


@lean
def _delay_kernel(windows: int, delay: float, taps: Array, kernel: Array) -> int:
    """Write Lagrange's weights for a delay, convolved with the filter. Return their first age.

    `windows` is how many ages the interpolation may draw on.
    """
    points = min(INTERPOLATION_POINTS, windows)
    delay = min(delay, windows - 1)
    first = min(max(int(delay) - 1, 0), windows - points)
    for i in range(points):
        weight = 1.0
        for j in range(points):
            if j != i:
                weight *= (delay - first - j) / (i - j)
        for lag in range(FILTER_TAPS):
            kernel[i + lag] += weight * taps[lag]
    return first


@lean
def _add_term(row_map: RowMap, variable: int, column: int, weight: float) -> None:
    if abs(weight) > _ROUNDING:
        term = row_map.terms[variable]
        row_map.columns[variable, term] = column
        row_map.weights[variable, term] = weight
        row_map.terms[variable] += 1
