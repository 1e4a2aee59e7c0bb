"""Finds single samples that a sensor got wrong, and measures each signal's noise on the way."""

import math
from typing import NamedTuple

import numpy as np

from bayesgame_ros._jit import lean
from bayesgame_ros.inference import levels
from bayesgame_ros.numerics import Array, copy_into, records

SPAN, JUDGED = 5, 2
"""So many samples are compared, and the one in the middle is judged."""
SECOND_DIFFERENCE = math.sqrt(12 / math.pi)
"""The mean |Δ²| of white noise with unit deviation."""
GROWTH = 4.0
"""One reading counts as at most this many deviations towards a noise level."""

_LEVEL_SAMPLES, _SHARE_SAMPLES = 100, 20  # The memory of a noise level, and of the spikes' share.


class Screen(NamedTuple):
    recent: Array
    """The last SPAN samples, oldest first. Columns beyond those of `noise_std` are only carried."""
    noise_std: Array
    spike_share: Array
    counts: np.ndarray
    """Samples since the last gap, samples judged, and spikes among those."""


def new_screen(screened: int, carried: int) -> Screen:
    noise_std, spike_share = np.zeros((2, screened))
    counts = records("filled judged spikes")
    return Screen(np.zeros((SPAN, screened + carried)), noise_std, spike_share, counts)


@lean
def shift(screen: Screen) -> None:
    """Make room for a sample in the last row of `recent`."""
    for age in range(SPAN - 1):
        copy_into(screen.recent[age], screen.recent[age + 1])
    screen.counts[0]["filled"] += 1


@lean
def is_clean(screen: Screen) -> bool:
    """Whether each signal of the judged sample lies near the median of the five.

    A step passes, since it has a majority of the five on its side.
    """
    recent, counts, clean = screen.recent, screen.counts[0], True
    counts["judged"] += 1
    for j in range(len(screen.noise_std)):
        a, b, centre, d, e = recent[0, j], recent[1, j], recent[2, j], recent[3, j], recent[4, j]
        low, high = max(min(a, b), min(d, e)), min(max(a, b), max(d, e))
        distance = max(centre - max(low, high), min(low, high) - centre, 0.0)
        if counts["judged"] == 1:  # Differences that a single spike cannot all reach.
            screen.noise_std[j] = min(abs(a - b) + abs(b - centre), abs(centre - d) + abs(d - e))
        spike = distance > levels.SPIKE * screen.noise_std[j]
        # The roughness skips b and d, since interpolation would hide it in those.
        _learn_noise(screen, j, spike, distance, abs(a - 2 * centre + e) / SECOND_DIFFERENCE)
        clean = clean and not spike
    counts["spikes"] += not clean
    return clean


@lean
def _learn_noise(screen: Screen, j: int, spike: bool, distance: float, roughness: float) -> None:
    level = screen.noise_std[j]
    screen.spike_share[j] += (spike - screen.spike_share[j]) / _SHARE_SAMPLES
    if spike and screen.spike_share[j] > 1 / SPAN:  # One in every span is a new level of noise.
        level = min(distance, max(GROWTH * level, distance / _LEVEL_SAMPLES))
    memory = min(screen.counts[0]["judged"], _LEVEL_SAMPLES)
    screen.noise_std[j] = level + (min(roughness, GROWTH * level) - level) / memory
