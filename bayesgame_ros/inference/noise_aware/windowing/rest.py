"""Notices when the system rests. Its windows then hold only noise, and are not learned from."""

from typing import NamedTuple

import numpy as np

from bayesgame_ros._jit import lean
from bayesgame_ros.inference.noise_aware.windowing import tuning
from bayesgame_ros.numerics import Array, copy_into, records

_UNCLIPPED_DIFFERENCES = 3  # The first few second differences set the noise level freely.


class RestDetector(NamedTuple):
    """What is remembered of the windows' mean errors. Each array has one entry per state."""

    anchor: Array
    """Where the error was when it last moved."""
    last_error: Array
    error_before_last: Array
    noise_std: Array
    largest_error: Array
    clock: np.ndarray
    """A record of the `windows` seen, and of the `seconds_still` since the error last moved."""


def new_rest_detector(states: int) -> RestDetector:
    """Return a detector that has seen no window."""
    return RestDetector(
        anchor=np.zeros(states),
        last_error=np.zeros(states),
        error_before_last=np.zeros(states),
        noise_std=np.zeros(states),
        largest_error=np.zeros(states),
        clock=records("windows seconds_still"),
    )


@lean
def is_at_rest(rest: RestDetector, error: Array, window_clock: np.ndarray) -> bool:
    """Take in a window's mean error e (states,), and return whether the system rests.

    It rests if e is exactly zero, or if for a second |e - anchor| ≤ REST_SIGMAS · noise_std.
    `window_clock` is a record that holds the windows' `period` in seconds.
    """
    period = window_clock[0]["period"]
    clock = rest.clock[0]
    clock["windows"] += 1
    moved = False
    is_zero = True
    for j in range(len(rest.anchor)):
        _update_noise_std(rest, j, error[j])
        resolution = tuning.REST_RESOLUTION * rest.largest_error[j]
        tube = tuning.REST_SIGMAS * rest.noise_std[j] + resolution
        moved |= abs(error[j] - rest.anchor[j]) > tube
        is_zero &= error[j] == 0
    if moved:
        copy_into(rest.anchor, error)
        clock["seconds_still"] = 0.0
    else:
        clock["seconds_still"] += period
    long_enough = max(tuning.REST_SECONDS, tuning.REST_WINDOWS * period)
    return bool(is_zero or clock["seconds_still"] > long_enough)


@lean
def _update_noise_std(rest: RestDetector, j: int, error: float) -> None:
    """Move the noise level of state j towards what the newest second difference shows."""
    differences = rest.clock[0]["windows"] - 2
    if differences > 0:
        second_difference = error - 2 * rest.last_error[j] + rest.error_before_last[j]
        seen = abs(second_difference) / tuning.MEAN_SECOND_DIFFERENCE
        if differences > _UNCLIPPED_DIFFERENCES:
            seed = (
                tuning.REST_RESOLUTION * rest.largest_error[j] / 100
            )  # It lets a zero level grow.
            seen = min(seen, tuning.LARGEST_NOISE_GROWTH * rest.noise_std[j] + seed)
        rest.noise_std[j] += (seen - rest.noise_std[j]) / min(differences, tuning.REST_WINDOWS)
    rest.error_before_last[j] = rest.last_error[j]
    rest.last_error[j] = error
    rest.largest_error[j] = max(rest.largest_error[j], abs(error))
