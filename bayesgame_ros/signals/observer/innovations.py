"""Tests the Kalman filter's innovations: gates out the outliers, and adapts the process noise.

An innovation is a sensor's reading less the filter's prediction of it.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesgame_ros._jit import lean
from bayesgame_ros.numerics import Array, Indices, records

# Gating.
_GATE_WIDTH = 8.0  # An outlier exceeds so many mean innovations, which noise never does.
_LEAST_RANGE_SHARE = 0.02  # It also exceeds this share of the range, since a sensor may be exact.
_SIZE_MEMORY = 20  # The mean innovation is an exponential average over about so many samples.

# Adapting the process noise.
_LARGEST_LOG_STEP = 3.0  # One sample changes the scale by at most e to this power.
_LEAST_NOISE_SCALE = 1e-4  # This makes the filter ten times as slow as at a scale of one.
_TINY = 1e-300  # This keeps innovations that are all zero from being divided by zero.


class InnovationMonitor(NamedTuple):
    """The statistics of the innovations. Each array has one entry per state."""

    measured: Indices
    """The states that have a sensor. Only their entries are used."""
    mean_size: Array
    """The mean absolute innovation."""
    low_passed: Array
    """The innovations through a first-order low-pass."""
    lowest_reading: Array
    highest_reading: Array
    status: np.ndarray
    """A record of the `noise_scale`, by which the process noise is multiplied, and of the
    low-pass's `time_constant` in seconds."""


def new_innovation_monitor(
    states: int, measured: Indices, time_constant: float
) -> InnovationMonitor:
    """Return a monitor that has seen nothing, and so starts with the full process noise."""
    status = records("noise_scale time_constant")
    status["noise_scale"] = 1.0
    status["time_constant"] = time_constant
    return InnovationMonitor(
        measured=measured,
        mean_size=np.zeros(states),
        low_passed=np.zeros(states),
        lowest_reading=np.full(states, np.inf),
        highest_reading=np.full(states, -np.inf),
        status=status,
    )


@lean
def track_range(monitor: InnovationMonitor, readings: Array) -> None:
    """Widen the range of each sensor's readings to include these."""
    for j in monitor.measured:
        monitor.lowest_reading[j] = min(monitor.lowest_reading[j], readings[j])
        monitor.highest_reading[j] = max(monitor.highest_reading[j], readings[j])


@lean
def passes_gate(monitor: InnovationMonitor, readings: Array, predicted: Array) -> bool:
    """Return whether all innovations are plausible, and update their mean sizes.

    A spike fails, and so does a state that was set anew or a prediction that is NaN. An outlier
    counts as the gate's limit towards the mean, so that the gate widens only gradually.
    """
    passes = True
    for j in monitor.measured:
        reading_range = monitor.highest_reading[j] - monitor.lowest_reading[j]
        limit = max(_GATE_WIDTH * monitor.mean_size[j], _LEAST_RANGE_SHARE * reading_range)
        size = abs(readings[j] - predicted[j])
        if not size <= limit:
            passes = False
            size = limit
        monitor.mean_size[j] += (size - monitor.mean_size[j]) / _SIZE_MEMORY
    return passes


@lean
def adapt_process_noise(
    monitor: InnovationMonitor, readings: Array, predicted: Array, dt: float
) -> None:
    """Scale the process noise so that the innovations become white.

        log(scale) += mean over the sensors of innovation · low_passed / mean_size²

    Innovations persist if the filter is too slow for the model's errors. They alternate if it
    follows the sensors' noise, which would then bias the players' gains.
    """
    status = monitor.status[0]
    gain = min(dt / status["time_constant"], 1.0)
    correlation = 0.0
    for j in monitor.measured:
        innovation = readings[j] - predicted[j]
        correlation += innovation * monitor.low_passed[j] / (monitor.mean_size[j] ** 2 + _TINY)
        monitor.low_passed[j] += (innovation - monitor.low_passed[j]) * gain
    correlation /= len(monitor.measured)
    log_step = min(max(correlation, -_LARGEST_LOG_STEP), _LARGEST_LOG_STEP)
    scale = status["noise_scale"] * math.exp(log_step)
    status["noise_scale"] = min(max(scale, _LEAST_NOISE_SCALE), 1.0)
