"""The two envelopes that a set of rollouts can certify."""

from typing import NamedTuple

import numpy as np

from bayesgame_ros.forecast import certificates
from bayesgame_ros.forecast.rollout.rollouts import Rollouts
from bayesgame_ros.forecast.rollout.statistics import (
    LOWER,
    MAXIMUM,
    MINIMUM,
    UPPER,
    largest_deviations,
    summarise,
)
from bayesgame_ros.numerics import Array

PRECISION = 3e-7
"""Rollouts are stored in single precision."""


class Envelope(NamedTuple):
    summary: Array
    lower: Array
    upper: Array
    epsilon: float


def scenario_envelope(rollouts: Rollouts, count: int, support: int, beta: float) -> Envelope | None:
    """The paper's envelope: the minimum and maximum over all rollouts."""
    if not count:
        return None
    total, summary = len(rollouts.invalid), summarise(rollouts.paths, count)
    epsilon = certificates.bound_with_failures(total, support, total - count, beta)
    return Envelope(summary, summary[MINIMUM], summary[MAXIMUM], epsilon)


def calibrated_envelope(
    rollouts: Rollouts, count: int, shape: int, epsilon: float, beta: float
) -> Envelope | None:
    """The 95% band of one batch, scaled by a high deviation of a second, independent batch."""
    total, failures = len(rollouts.invalid) - shape, rollouts.invalid | rollouts.diverged
    shaping = shape - int(np.count_nonzero(failures[:shape]))
    failed = total - (count - shaping)
    rank = certificates.support_allowed(total, epsilon, beta)
    if failed < rank:
        rank -= failed
    else:
        epsilon = certificates.bound_with_failures(total, rank, failed, beta)
    if not shaping or count - shaping < rank:
        return None
    summary = summarise(rollouts.paths, shaping)
    centre = (summary[UPPER] + summary[LOWER]) / 2
    width = (summary[UPPER] - summary[LOWER]) / 2 + PRECISION * np.abs(centre) + 1e-30
    scale = np.sort(largest_deviations(rollouts.paths, shaping, count, centre, width))[-rank]
    return Envelope(summary, centre - scale * width, centre + scale * width, epsilon)
