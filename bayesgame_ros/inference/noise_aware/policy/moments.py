"""The sums of products that are all that is remembered of one player's behaviour.

Each window gives instruments z and a row v = [ψ of the last windows, need, outputs, 1], with LAGS
windows of the need and the outputs. Any delay and any whitening filter is a linear map of v, so
each can be tried on the whole past.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesgame_ros._jit import compiled, lean
from bayesgame_ros.inference.noise_aware.windowing.past import LAGS, Past
from bayesgame_ros.numerics import Array, add_scaled, copy_into, dot, quadratic, records

PLAIN, SMOOTHED, WEIGHTED = range(3)
_POLE = 0.75
SMOOTHING = (1 + _POLE) / (1 - _POLE)
"""How much the SMOOTHED view's low-pass lowers the variance of white noise."""

_REDUNDANT = 1e-6  # An instrument is left out if the others explain all but this share of it.
_REPLACED = 8.0  # A window makes the sums forget at most this many times what it brings.


class RowShape(NamedTuple):
    depth: int
    """Windows of ψ."""
    features: int
    outputs: int
    first_output: int
    """The place of this player's among all outputs."""


class Moments(NamedTuple):
    products: Array
    """Σ z [z, v]ᵀ."""
    fresh: Array
    """Σ z zᵀ of the features among the instruments, as it would be if all of it faded."""
    squares: Array
    """The lower triangle of Σ v vᵀ: PLAIN, SMOOTHED, and WEIGHTED by the size of the error."""
    smoothed_row: Array
    totals: np.ndarray
    """The `count` of windows, and the sum of the weights of WEIGHTED as `size`."""


class Projection(NamedTuple):
    """Σ z vᵀ for orthonormal instruments. The last rows are those of the features alone."""

    rows: Array
    counts: np.ndarray
    """How many rows are filled in `all`, and how many of those come from `outside` the loop."""


def new_moments(shape: RowShape, instruments: int) -> Moments:
    width = shape.depth * shape.features + 2 * LAGS * shape.outputs + 1
    return Moments(
        np.zeros((instruments, instruments + width)),
        np.zeros((shape.features, shape.features)),
        np.zeros((3, width, width)),
        np.zeros(width),
        records("count size"),
    )


def new_projection(moments: Moments) -> Projection:
    rows = np.zeros((len(moments.products), len(moments.smoothed_row)))
    return Projection(rows, np.zeros(1, dtype=[("all", "i8"), ("outside", "i8")]))


@lean
def need_column(shape: RowShape, lag: int, output: int) -> int:
    return shape.depth * shape.features + lag * shape.outputs + output


@lean
def output_column(shape: RowShape, lag: int, output: int) -> int:
    return need_column(shape, LAGS + lag, output)


@lean
def fill_row(shape: RowShape, past: Past, row: Array) -> None:
    for age in range(shape.depth):
        copy_into(row[age * shape.features : (age + 1) * shape.features], past.features[age])
    for lag in range(LAGS):
        for k in range(shape.outputs):
            row[need_column(shape, lag, k)] = past.need[lag, shape.first_output + k]
            row[output_column(shape, lag, k)] = past.outputs[lag, shape.first_output + k]
    row[len(row) - 1] = 1.0


@lean
def accumulate(moments: Moments, both: Array, weight: float) -> None:
    """Add [z, v], times the weight."""
    instruments, square = len(moments.products), weight**2
    row, smoothed = both[instruments:], moments.smoothed_row
    for a in range(instruments):
        if both[a] != 0:
            add_scaled(moments.products[a], square * both[a], both)
    features = both[instruments - len(moments.fresh) : instruments]
    for a in range(len(features)):
        add_scaled(moments.fresh[a], square * features[a], features)
    size = dot(features, features)
    for a in range(len(row)):
        smoothed[a] = _POLE * smoothed[a] + (1 - _POLE) * weight * row[a]
    _add_outer(moments.squares[PLAIN], square, row)
    _add_outer(moments.squares[SMOOTHED], 1.0, smoothed)
    _add_outer(moments.squares[WEIGHTED], square * size, row)
    moments.totals[0]["count"] += square
    moments.totals[0]["size"] += square * size


@compiled
def forget(moments: Moments, instruments: Array, weight: float, kept: float, spare: bool) -> None:
    """Let the sums fade by `kept`, but `spare` what they say of θ until it is measured again.

    That is the part of `products` which the features among the instruments span. With S their
    Σ z zᵀ, the newest z measures along S⁻¹ z, and there S is brought down to what is still fresh.
    The rest stays due until a window comes that can replace it. Any such mix of moments is valid.
    """
    _fade(moments, kept)
    features, products = len(moments.fresh), moments.products
    first = len(products) - features
    rows = np.empty((features, features + 1 + products.shape[1]))  # [S, z, products]
    for a in range(features):
        copy_into(rows[a, :features], products[first + a, first:])
        rows[a, features] = instruments[first + a]
        copy_into(rows[a, features + 1 :], products[first + a])
    spanning = _eliminate(rows)
    direction, along, leverage = np.zeros(features), np.zeros(products.shape[1]), 1e-300
    for a in spanning[::-1]:
        z = rows[a, features]
        direction[a] = (z - dot(direction[a + 1 :], rows[a, a + 1 :])) / rows[a, a]
        add_scaled(along, z, rows[a, features + 1 :])
        leverage += z**2
    due = 1 - quadratic(moments.fresh, direction) / leverage
    dropped = min(max(due, 0.0), _REPLACED * weight**2 * leverage, 0.5)
    for b in range(len(products)):
        _scale(products[b], kept)
        for a in spanning[: len(spanning) * spare]:
            add_scaled(products[b], (1 - kept) * rows[a, features + 1 + b], rows[a, features + 1 :])
        add_scaled(products[b], -dropped * (1 if spare else kept) * along[b] / leverage, along)


@lean
def _fade(moments: Moments, kept: float) -> None:
    for a in range(len(moments.smoothed_row)):
        for view in range(3):
            _scale(moments.squares[view, a, : a + 1], kept)
    for a in range(len(moments.fresh)):
        _scale(moments.fresh[a], kept)
    moments.totals[0]["count"] *= kept
    moments.totals[0]["size"] *= kept


@compiled
def project(moments: Moments, features: int, projection: Projection) -> None:
    instruments, rows, counts = len(moments.products), moments.products.copy(), projection.counts[0]
    counts["all"] = counts["outside"] = 0
    for a in _eliminate(rows):
        copy_into(projection.rows[counts["all"]], rows[a, instruments:])
        counts["all"] += 1
        counts["outside"] += a < instruments - features


@compiled
def _eliminate(rows: Array) -> np.ndarray:
    """[S, C] -> [U, U⁻ᵀ C] with Uᵀ U = S, in the rows that are not redundant. Returns those."""
    kept, rank = np.empty(len(rows), dtype=np.int64), 0
    for a in range(len(rows)):
        row, left = rows[a, a:], rows[a, a]
        for k in range(rank):
            left -= rows[kept[k], a] ** 2
        if left > max(_REDUNDANT * rows[a, a], 1e-200):
            for k in range(rank):
                add_scaled(row, -rows[kept[k], a], rows[kept[k], a:])
            _scale(row, 1 / math.sqrt(left))
            kept[rank] = a
            rank += 1
    return kept[:rank]


@lean
def _add_outer(triangle: Array, factor: float, vector: Array) -> None:
    for a in range(len(vector)):
        add_scaled(triangle[a, : a + 1], factor * vector[a], vector)


@lean
def _scale(values: Array, factor: float) -> None:
    """What has faded to almost nothing becomes zero, since denormal numbers are slow."""
    for k in range(len(values)):
        values[k] = values[k] * factor if abs(values[k]) > 1e-280 else 0.0
