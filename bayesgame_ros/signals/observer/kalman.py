"""An extended Kalman filter on the plant, which also corrects its recent estimates."""

import math
from typing import NamedTuple

import numpy as np

from bayesgame_ros._jit import compiled, lean
from bayesgame_ros.game.compiled.layout import (
    DisturbanceLayout,
    Layout,
    add_disturbances,
    load_state,
    model_derivative,
)
from bayesgame_ros.numerics import Array, Indices, Mask, add_scaled, copy_into, dot, wrap

SETTLED = 4
"""Samples before an estimate means anything."""

_LEAP, _VISIBLE = 8.0, 0.02  # Usual innovations, and a share of the range seen so far.
_USUAL_SAMPLES = 20
_FASTEST = 3.0  # The doubt changes by at most e^this with a sample.
_LEAST_DOUBT = 1e-4  # That makes the filter ten times as slow.


class Filter(NamedTuple):
    layout: Layout
    disturbances: DisturbanceLayout
    on_state: bool
    angles: Mask
    hidden: Indices
    measured: Indices
    process_noise: Array
    sensor_noise: Array
    """Both are spectral densities, one for each state."""
    row: Array
    last_row: Array
    """[state, reference, inputs, disturbances] of the newest sample, and of the one before."""
    mean: Array
    covariance: Array
    estimates: Array
    """(places, hidden): a ring of the estimates for recent samples ..."""
    cross: Array
    """... and their covariance with the present state: (places, hidden, states)."""
    usual: Array
    lowest: Array
    highest: Array
    """The size of each state's innovations, and the range of its readings."""
    drift: Array
    """Those innovations through a low-pass."""
    doubt: np.ndarray
    """The `share` of `process_noise` that is used, and the `window` in seconds."""


@compiled
def advance(own: Filter, dt: float, interval: float, oldest: int, newest: int) -> bool:
    """Take in `row`, sample number `newest` of a stretch, and correct those from `oldest` on.

    False if it leaps, or the filter has lost the state. Nothing is corrected then.
    """
    place = newest % len(own.estimates)
    if newest:
        _predict(own, dt, oldest, newest)
    for j in own.measured:
        if not newest:
            own.mean[j] = own.row[j]
        elif own.angles[j]:  # Onto the turn that the sensor reports.
            own.mean[j] = own.row[j] - wrap(own.row[j] - own.mean[j])
    for k, j in enumerate(own.hidden):
        own.estimates[place, k] = own.mean[j]
        copy_into(own.cross[place, k], own.covariance[j])
    copy_into(own.last_row, own.row)
    if _leaps(own, newest >= SETTLED):
        return False
    if newest >= SETTLED:
        _learn_doubt(own, dt)
    for j in own.measured:
        _correct(own, j, own.sensor_noise[j] / interval, oldest, newest)
    return True


@compiled
def _predict(own: Filter, dt: float, oldest: int, newest: int) -> None:
    """The linearly implicit trapezoidal rule, which stays stable on a stiff plant.

    With G = (I - A dt / 2)⁻¹, the state moves by G ẋ dt and an error by F = 2 G - I.
    """
    n, middle, doubt = len(own.mean), (own.row + own.last_row) / 2, own.doubt[0]["share"]
    place, rate, shifted = own.mean.copy(), np.empty(n), np.empty(n)
    for j in range(0 if own.on_state else n):
        error = place[j] - own.row[n + j]
        place[j] = (wrap(error) if own.angles[j] else error) + _half_step(own, j)
    _derivative(own, place, middle[2 * n :], rate)
    half = np.eye(n)
    for j in range(n):
        step = 1e-6 * (1 + abs(place[j]))
        place[j] += step
        _derivative(own, place, middle[2 * n :], shifted)
        place[j] -= step
        for i in range(n):
            half[i, j] -= dt / 2 * (shifted[i] - rate[i]) / step
    half = _inverse(half)
    transition = 2 * half - np.eye(n)
    moved = np.dot(np.dot(transition, own.covariance), transition.T)
    for i in range(n):
        own.mean[i] += dt * dot(half[i], rate)
        for j in range(n):
            own.covariance[i, j] = (moved[i, j] + moved[j, i]) / 2
            for k in range(n):
                own.covariance[i, j] += dt * doubt * half[i, k] * own.process_noise[k] * half[j, k]
    for number in range(oldest, newest):
        for row in own.cross[number % len(own.cross)]:
            copy_into(shifted, row)
            for i in range(n):
                row[i] = dot(transition[i], shifted)


@lean
def _half_step(own: Filter, j: int) -> float:
    """Half of the reference's last change."""
    change = own.row[len(own.mean) + j] - own.last_row[len(own.mean) + j]
    return float((wrap(change) if own.angles[j] else change) / 2)


@lean
def _derivative(own: Filter, place: Array, pushes: Array, rate: Array) -> None:
    load_state(own.layout, place)
    for j in range(len(rate)):
        rate[j] = model_derivative(own.layout.work, len(rate), pushes[: own.layout.inputs], j)
    add_disturbances(own.disturbances, place, pushes[own.layout.inputs :], 1.0, rate)


@compiled
def _inverse(matrix: Array) -> Array:
    """By Gauss and Jordan. Near the identity that needs no pivots, and NaN raises nothing."""
    result = np.eye(len(matrix))
    for a in range(len(matrix)):
        for b in range(len(matrix)):
            factor = matrix[b, a] / matrix[a, a]
            if factor != 0 and a != b:
                add_scaled(matrix[b], -factor, matrix[a])
                add_scaled(result[b], -factor, result[a])
    for a in range(len(matrix)):
        for b in range(len(matrix)):
            result[a, b] /= matrix[a, a]
    return result


@lean
def _leaps(own: Filter, settled: bool) -> bool:
    """A spike, or the state being set anew: far beyond the usual, and large enough to see."""
    leaps = False
    for j in own.measured:
        own.lowest[j], own.highest[j] = (
            min(own.lowest[j], own.row[j]),
            max(own.highest[j], own.row[j]),
        )
        if settled:
            limit = max(_LEAP * own.usual[j], _VISIBLE * (own.highest[j] - own.lowest[j]))
            size = abs(own.row[j] - own.mean[j])
            own.usual[j] += ((size if size < limit else limit) - own.usual[j]) / _USUAL_SAMPLES
            leaps |= not size <= limit
    return leaps


@lean
def _learn_doubt(own: Filter, dt: float) -> None:
    """Doubt the model just so much that the innovations are white.

    They persist if the filter is too slow for the model's errors. They alternate if it follows the
    sensors' noise, which would then bias the gains.
    """
    doubt, persistence = own.doubt[0], 0.0
    for j in own.measured:
        innovation = own.row[j] - own.mean[j]
        persistence += innovation * own.drift[j] / (own.usual[j] ** 2 + 1e-300)
        own.drift[j] += (innovation - own.drift[j]) * min(dt / doubt["window"], 1.0)
    change = min(max(persistence / len(own.measured), -_FASTEST), _FASTEST)
    doubt["share"] = min(max(doubt["share"] * math.exp(change), _LEAST_DOUBT), 1.0)


@compiled
def _correct(own: Filter, j: int, noise: float, oldest: int, newest: int) -> None:
    """Condition on the reading of state j."""
    shared, variance = own.covariance[j].copy(), own.covariance[j, j] + noise
    pull = (own.row[j] - own.mean[j]) / variance
    for number in range(oldest, newest + 1):
        place = number % len(own.cross)
        for k, row in enumerate(own.cross[place]):
            own.estimates[place, k] += row[j] * pull
            add_scaled(row, -row[j] / variance, shared)
    add_scaled(own.mean, pull, shared)
    for i in range(len(shared)):
        add_scaled(own.covariance[i], -shared[i] / variance, shared)
