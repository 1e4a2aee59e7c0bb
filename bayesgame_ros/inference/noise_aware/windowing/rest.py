"""Notices when the system rests. Its windows then hold only noise, and are not learned from."""

from typing import NamedTuple

import numpy as np

from bayesgame_ros._jit import lean
from bayesgame_ros.inference import levels
from bayesgame_ros.inference.noise_aware.windowing.spikes import GROWTH, SECOND_DIFFERENCE
from bayesgame_ros.numerics import Array, copy_into, records

_SECONDS, _WINDOWS = 1.0, 20  # It rests after both have passed, and noise is averaged as long.
_RESOLUTION = 1e-4  # Without noise, motion below this share of the largest error is none.


class Rest(NamedTuple):
    anchor: Array
    """Where the error was when it last moved."""
    last: Array
    before_last: Array
    noise_std: Array
    largest: Array
    """Of the windows' mean errors."""
    clock: np.ndarray


def new_rest(states: int) -> Rest:
    anchor, last, before_last, noise_std, largest = np.zeros((5, states))
    return Rest(anchor, last, before_last, noise_std, largest, records("windows still"))


@lean
def rests(rest: Rest, error: Array, period: float) -> bool:
    """Whether the error has stayed within its own noise of one place."""
    clock, left, nonzero = rest.clock[0], False, False
    clock["windows"] += 1
    for j in range(len(rest.anchor)):
        _learn_noise(rest, j, error[j])
        tube = levels.REST * rest.noise_std[j] + _RESOLUTION * rest.largest[j]
        left |= abs(error[j] - rest.anchor[j]) > tube
        nonzero |= error[j] != 0
    if left:
        copy_into(rest.anchor, error)
    clock["still"] = 0.0 if left else clock["still"] + period
    return not nonzero or clock["still"] > max(_SECONDS, _WINDOWS * period)


@lean
def _learn_noise(rest: Rest, j: int, error: float) -> None:
    bends = rest.clock[0]["windows"] - 2
    if bends > 0:
        bend = abs(error - 2 * rest.last[j] + rest.before_last[j]) / SECOND_DIFFERENCE
        if bends > 3:  # The second term lets a level of zero grow.
            bend = min(bend, GROWTH * rest.noise_std[j] + _RESOLUTION * rest.largest[j] / 100)
        rest.noise_std[j] += (bend - rest.noise_std[j]) / min(bends, _WINDOWS)
    rest.before_last[j], rest.last[j] = rest.last[j], error
    rest.largest[j] = max(rest.largest[j], abs(error))
