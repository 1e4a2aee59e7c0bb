"""One step of a fixed-lag extended Kalman smoother on the plant.

Beside the present state, the filter keeps the unmeasured states of recent samples, and their
covariance with the present state. Each reading then corrects those too. The samples of a stretch
without gaps are numbered from zero.
"""

from typing import NamedTuple

import numpy as np

from bayesgame_ros._jit import compiled, lean
from bayesgame_ros.game.sample import Row
from bayesgame_ros.numerics import Array, Indices, add_scaled, copy_into, dot, wrap_angle
from bayesgame_ros.signals.observer.innovations import (
    InnovationMonitor,
    adapt_process_noise,
    passes_gate,
    track_range,
)
from bayesgame_ros.signals.observer.plant import Plant, discretise, set_operating_point

SETTLING_SAMPLES = 4
"""The filter starts from a vague prior, and its estimates mean nothing before so many samples."""


class Belief(NamedTuple):
    """The Gaussian over the present state and the unmeasured states of recent samples."""

    mean: Array
    """(states,)"""
    covariance: Array
    """(states, states)"""
    unmeasured: Indices
    lagged_mean: Array
    """(capacity, unmeasured): a ring, in which sample k has the place k % capacity."""
    lagged_covariance: Array
    """(capacity, unmeasured, states): the covariance of those with the present state."""


class KalmanFilter(NamedTuple):
    """All that a step reads and writes."""

    plant: Plant
    belief: Belief
    monitor: InnovationMonitor
    process_noise: Array
    """(states,): the diagonal of Q, a spectral density, before the monitor scales it."""
    sensor_noise: Array
    """(states,): the spectral density of each sensor's noise."""
    current: Row
    """The signals of the newest sample, which the caller writes before each step."""
    previous: Row
    """Those of the sample before."""


@compiled
def step(kalman: KalmanFilter, dt: float, usual_interval: float, oldest: int, newest: int) -> bool:
    """Take in the sample with the number `newest`, and correct those from `oldest` on.

    Return False, and correct nothing, if the sample is an outlier or the filter has lost the state.
    """
    belief = kalman.belief
    monitor = kalman.monitor
    readings = kalman.current.state
    if newest == 0:
        for j in monitor.measured:
            belief.mean[j] = readings[j]
    else:
        derivative = np.empty(len(readings))
        set_operating_point(kalman.plant, belief.mean, kalman.previous, kalman.current)
        resolvent = discretise(kalman.plant, dt, derivative)
        _predict(belief, resolvent, derivative, dt, oldest, newest)
        noise_time = dt * monitor.status[0]["noise_scale"]
        _add_process_noise(belief.covariance, resolvent, kalman.process_noise, noise_time)
        for j in monitor.measured:
            if kalman.plant.angles[j]:  # Move it onto the turn that the sensor reports.
                belief.mean[j] = readings[j] - wrap_angle(readings[j] - belief.mean[j])
    _append_lagged_state(belief, newest)

    track_range(monitor, readings)
    if newest >= SETTLING_SAMPLES:
        if not passes_gate(monitor, readings, belief.mean):
            return False
        adapt_process_noise(monitor, readings, belief.mean, dt)
    for j in monitor.measured:
        _correct(belief, j, readings[j], kalman.sensor_noise[j] / usual_interval, oldest, newest)
    return True


@compiled
def _predict(
    belief: Belief, resolvent: Array, derivative: Array, dt: float, oldest: int, newest: int
) -> None:
    """Move the belief on by dt, with the resolvent G = (I - A dt / 2)⁻¹ and F = 2 G - I.

    x ← x + G ẋ dt,    P ← F P Fᵀ,    C ← C Fᵀ for each lagged covariance C
    """
    states = len(derivative)
    transition = np.empty((states, states))
    for i in range(states):
        belief.mean[i] += dt * dot(resolvent[i], derivative)
        for j in range(states):
            transition[i, j] = 2 * resolvent[i, j]
        transition[i, i] -= 1

    moved = np.dot(np.dot(transition, belief.covariance), transition.T)
    for i in range(states):
        for j in range(states):
            belief.covariance[i, j] = (moved[i, j] + moved[j, i]) / 2

    before = np.empty(states)
    for number in range(oldest, newest):
        for row in belief.lagged_covariance[number % len(belief.lagged_covariance)]:
            copy_into(before, row)
            for i in range(states):
                row[i] = dot(transition[i], before)


@lean
def _add_process_noise(covariance: Array, resolvent: Array, density: Array, time: float) -> None:
    """Add G Q Gᵀ · time to the covariance, where G is the resolvent and Q = diag(density)."""
    for i in range(len(density)):
        for j in range(len(density)):
            for k in range(len(density)):
                covariance[i, j] += time * resolvent[i, k] * density[k] * resolvent[j, k]


@lean
def _append_lagged_state(belief: Belief, number: int) -> None:
    """Copy the present unmeasured states into the ring, as those of this sample."""
    place = number % len(belief.lagged_mean)
    for k, state in enumerate(belief.unmeasured):
        belief.lagged_mean[place, k] = belief.mean[state]
        copy_into(belief.lagged_covariance[place, k], belief.covariance[state])


@compiled
def _correct(
    belief: Belief, j: int, reading: float, variance: float, oldest: int, newest: int
) -> None:
    """Condition on a reading y of state j, whose noise has this variance r.

    With p = P[:, j] and s = p[j] + r, and for each lagged state z with its covariance C:

        x ← x + p (y - x[j]) / s,          P ← P - p pᵀ / s
        z ← z + C[:, j] (y - x[j]) / s,    C ← C - C[:, j] pᵀ / s
    """
    column = belief.covariance[j].copy()
    innovation_variance = column[j] + variance
    weighted_innovation = (reading - belief.mean[j]) / innovation_variance
    for number in range(oldest, newest + 1):
        place = number % len(belief.lagged_mean)
        for k, row in enumerate(belief.lagged_covariance[place]):
            belief.lagged_mean[place, k] += row[j] * weighted_innovation
            add_scaled(row, -row[j] / innovation_variance, column)
    add_scaled(belief.mean, weighted_innovation, column)
    for i in range(len(column)):
        add_scaled(belief.covariance[i], -column[i] / innovation_variance, column)
