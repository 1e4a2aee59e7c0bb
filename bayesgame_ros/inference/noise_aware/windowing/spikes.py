"""A Hampel filter: it finds single samples that a sensor got wrong, by a running median of five.

On the way it measures each signal's noise, from second differences.
"""

from typing import NamedTuple

import numpy as np

from bayesgame_ros._jit import lean
from bayesgame_ros.inference.noise_aware.windowing import tuning
from bayesgame_ros.numerics import Array, copy_into, records

SPAN = 5
"""The number of samples that are compared."""
CENTRE = 2
"""The place among them of the one that is tested."""


class SpikeFilter(NamedTuple):
    """The last few samples, and each signal's noise level."""

    recent: Array
    """(SPAN, columns), oldest first. Only the first len(noise_std) columns are tested."""
    noise_std: Array
    spike_share: Array
    """For each tested signal, the share of its recent samples that were spikes."""
    counts: np.ndarray
    """A record of the samples `since_gap`, of those `tested`, and of the `spikes` among them."""


def new_spike_filter(tested_columns: int, all_columns: int) -> SpikeFilter:
    """Return a filter that has seen no sample."""
    return SpikeFilter(
        recent=np.zeros((SPAN, all_columns)),
        noise_std=np.zeros(tested_columns),
        spike_share=np.zeros(tested_columns),
        counts=records("since_gap tested spikes"),
    )


@lean
def make_room(spikes: SpikeFilter) -> None:
    """Drop the oldest sample, so that the caller can write a new one into `recent[-1]`."""
    for age in range(SPAN - 1):
        copy_into(spikes.recent[age], spikes.recent[age + 1])
    spikes.counts[0]["since_gap"] += 1


@lean
def centre_is_spike(spikes: SpikeFilter) -> bool:
    """Return whether any signal of the centre sample lies far from the median of the five.

    A step passes, since it has a majority of the five on its side.
    """
    counts = spikes.counts[0]
    counts["tested"] += 1
    found = False
    for j in range(len(spikes.noise_std)):
        values = spikes.recent[:, j]
        if counts["tested"] == 1:
            spikes.noise_std[j] = _first_noise_std(values)
        distance = _distance_from_median(values)
        is_spike = distance > tuning.SPIKE_SIGMAS * spikes.noise_std[j]
        # This difference skips the centre's neighbours, since interpolation would hide noise there.
        second_difference = abs(values[0] - 2 * values[CENTRE] + values[4])
        _update_noise_std(spikes, j, is_spike, distance, second_difference)
        found |= is_spike
    if found:
        counts["spikes"] += 1
    return found


@lean
def _distance_from_median(values: Array) -> float:
    """Return |centre - median| of five values.

    The median is the centre clipped to the range of the middle two of the other four.
    """
    larger_minimum = max(min(values[0], values[1]), min(values[3], values[4]))
    smaller_maximum = min(max(values[0], values[1]), max(values[3], values[4]))
    low = min(larger_minimum, smaller_maximum)
    high = max(larger_minimum, smaller_maximum)
    return float(max(values[CENTRE] - high, low - values[CENTRE], 0.0))


@lean
def _first_noise_std(values: Array) -> float:
    """Return a first noise level, from differences that a spike on one side cannot all reach."""
    before = abs(values[0] - values[1]) + abs(values[1] - values[CENTRE])
    after = abs(values[CENTRE] - values[3]) + abs(values[3] - values[4])
    return float(min(before, after))


@lean
def _update_noise_std(
    spikes: SpikeFilter, signal: int, is_spike: bool, distance: float, second_difference: float
) -> None:
    """Move one signal's noise level towards what the newest second difference shows."""
    share = spikes.spike_share[signal]
    share += (is_spike - share) / tuning.SPIKE_SHARE_MEMORY_SAMPLES
    spikes.spike_share[signal] = share

    std = spikes.noise_std[signal]
    if is_spike and share > 1 / SPAN:  # A spike in every span is a new level of noise.
        raised = max(tuning.LARGEST_NOISE_GROWTH * std, distance / tuning.NOISE_MEMORY_SAMPLES)
        std = min(distance, raised)
    seen = min(second_difference / tuning.MEAN_SECOND_DIFFERENCE, tuning.LARGEST_NOISE_GROWTH * std)
    memory = min(spikes.counts[0]["tested"], tuning.NOISE_MEMORY_SAMPLES)
    spikes.noise_std[signal] = std + (seen - std) / memory
