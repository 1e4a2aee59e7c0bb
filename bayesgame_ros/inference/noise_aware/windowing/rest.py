"""Notices when the system rests. Its windows then hold only noise, and are not learned from."""

from typing import NamedTuple

import numpy as np

from bayesgame_ros._jit import lean
from bayesgame_ros.inference.noise_aware.windowing import tuning
from bayesgame_ros.numerics import Array, copy_into, records


class RestDetector(NamedTuple):
    """What is remembered of the windows' mean errors. Each array has one entry per state."""

    anchor: Array
    """Where the error was when it last moved."""
    last_error: Array
    error_before_last: Array
    noise_std: Array
    clock: np.ndarray
    """A record of the `windows` seen, and of the `seconds_still` since the error last moved."""


def new_rest_detector(states: int) -> RestDetector:
    """Return a detector that has seen no window."""
    return RestDetector(
        anchor=np.zeros(states),
        last_error=np.zeros(states),
        error_before_last=np.zeros(states),
        noise_std=np.zeros(states),
        clock=records("windows seconds_still"),
    )


@lean
def is_at_rest(rest: RestDetector, error: Array, window_clock: np.ndarray) -> bool:
    """Take in a window's mean error e (states,), and return whether the system rests.

    It rests once |e - anchor| ≤ REST_SIGMAS · noise_std has held for a second.
    `window_clock` is a record that holds the windows' `period` in seconds.
    """
    period = window_clock[0]["period"]
    clock = rest.clock[0]
    clock["windows"] += 1
    moved = False
    for j in range(len(rest.anchor)):
        _update_noise_std(rest, j, error[j])
        moved |= abs(error[j] - rest.anchor[j]) > tuning.REST_SIGMAS * rest.noise_std[j]
    if moved:
        copy_into(rest.anchor, error)
        clock["seconds_still"] = 0.0
    else:
        clock["seconds_still"] += period
    long_enough = max(tuning.REST_SECONDS, tuning.REST_WINDOWS * period)
    return bool(clock["seconds_still"] > long_enough)


@lean
def _update_noise_std(rest: RestDetector, j: int, error: float) -> None:
    """Move the noise level of state j towards what the newest second difference shows."""
    differences = rest.clock[0]["windows"] - 2
    if differences > 0:
        second_difference = error - 2 * rest.last_error[j] + rest.error_before_last[j]
        seen = abs(second_difference) / tuning.MEAN_SECOND_DIFFERENCE
        rest.noise_std[j] += (seen - rest.noise_std[j]) / min(differences, tuning.REST_WINDOWS)
    rest.error_before_last[j] = rest.last_error[j]
    rest.last_error[j] = error
