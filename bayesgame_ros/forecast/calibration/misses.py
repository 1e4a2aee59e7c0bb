"""What past misses teach: how to correct the next forecast, and how far off it may still be.

A cell is one time and one signal of `Forecast.curves`. Each has a fit of its own, to as much of
each past forecast as has been seen.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesgame_ros._jit import compiled, lean
from bayesgame_ros.numerics import Array

_TINY = 1e-60
_FAMILIAR = 9.0  # A second opinion fades once it lies over three deviations from the rollouts.
_ITERATIONS = 3
_LEAST_SHARE = 0.1  # A variance shrinks to no less in one step of its fit.


class Record(NamedTuple):
    """(times, signals) of one forecast, or (forecasts, cells) of many."""

    mean: Array
    variance: Array
    """Of the rollouts."""
    gap: Array
    """From their mean to the second opinion; zero where there is none."""
    path: Array
    """What happened; NaN where that is not known."""


class Lesson(NamedTuple):
    """By cell, for the newest forecast."""

    shift: Array
    kept: Array
    """Each rollout becomes mean + shift + kept · (rollout - mean)."""
    deviation: Array
    """Of the real path about the shifted mean."""


class _Trust(NamedTuple):
    share: Array
    """The regression of the misses on the gaps."""
    rival: Array
    usual: Array
    """The mean squares of the second opinion's misses, and of the gaps."""


@compiled
def learn(records: Record, weights: Array, signals: int, states: int, pull: bool) -> Lesson:
    """The last record is the forecast at hand. With `pull`, each rollout is drawn to the second
    opinion, not just their mean.

    It uses up `records`, and leaves in `path` the scores: each miss, in the deviations that the
    other forecasts would give it, and zero where nothing was seen.
    """
    mean, variance, gap, miss = records
    weight = mean  # Of each miss; it takes the place of the mean.
    for k in range(len(miss)):
        for c in range(miss.shape[1]):
            seen = miss[k, c] == miss[k, c]
            miss[k, c], weight[k, c] = miss[k, c] - mean[k, c] if seen else 0.0, weights[k] * seen
    trust, share = _learn_trust(weight, variance, gap, miss, signals), np.empty(miss.shape[1])
    for k in range(len(miss)):
        _find_share(trust, variance[k], gap[k], signals, states, share)
        for c in range(len(share)):
            miss[k, c] -= share[c] * gap[k, c] if weight[k, c] else 0.0
            variance[k, c] *= (1 - pull * share[c]) ** 2
    excess = _learn_excess(weight, variance, miss)
    return Lesson(share * gap[-1], 1 - pull * share, np.sqrt(variance[-1] + excess))


@compiled
def _learn_trust(weight: Array, variance: Array, gap: Array, miss: Array, signals: int) -> _Trust:
    """Half of the evidence for a cell's share is pooled over the times of its signal."""
    count, cells = miss.shape
    rival, total, along, size, precision = np.zeros((5, cells))
    for k in range(count):
        for c in range(cells):
            rival[c] += weight[k, c] * (miss[k, c] - gap[k, c]) ** 2
            total[c] += weight[k, c]
    for c in range(cells):
        rival[c] = rival[c] / (total[c] + _TINY) + _TINY
    for k in range(count):
        for c in range(cells):
            own = weight[k, c] / (variance[k, c] + rival[c])
            along[c] += own * gap[k, c] * miss[k, c]
            size[c] += own * gap[k, c] ** 2
            precision[c] += own
    share, usual, times = np.empty(cells), np.empty(cells), cells // signals
    for j in range(signals):
        pooled_along, pooled_size = along[j::signals].sum() / times, size[j::signals].sum() / times
        for c in range(j, cells, signals):
            share[c] = min(max((along[c] + pooled_along) / (size[c] + pooled_size + 1), 0.0), 1.0)
            usual[c] = size[c] / (precision[c] + _TINY)
    return _Trust(share, rival, usual)


@lean
def _find_share(
    trust: _Trust, variance: Array, gap: Array, signals: int, states: int, share: Array
) -> None:
    """How much of its gap a forecast goes.

    What the regression leaves to the rollouts counts less once their variance passes half of the
    second opinion's mean square miss. A state takes the share of its error.
    """
    novelty = 0.0
    for c in range(len(share)):
        novelty += gap[c] ** 2 / (variance[c] + trust.usual[c] + _TINY)
        doubt = (1 - trust.share[c]) * trust.rival[c] / max(2 * variance[c], trust.rival[c])
        share[c] = 1 - doubt if (trust.usual[c] > 0) & (gap[c] != 0) else 0.0
    familiar = _FAMILIAR / max(novelty / len(share), _FAMILIAR)
    for c in range(len(share)):
        share[c] *= familiar
    for row in range(0, len(share), signals):
        for j in range(states):
            share[row + j] = share[row + signals - states + j]


@compiled
def _learn_excess(weight: Array, variance: Array, miss: Array) -> Array:
    """The most likely b ≥ 0 for miss ~ N(0, variance + b), by Fisher scoring. Scores the misses."""
    count, cells = miss.shape
    excess, total, information = np.zeros((3, cells))
    for step in range(1 + _ITERATIONS):  # The first finds the mean square, to start from.
        total.fill(0.0)
        information.fill(_TINY**2)
        for k in range(count):
            for c in range(cells):
                own = weight[k, c] / (variance[k, c] + excess[c]) ** 2 if step else weight[k, c]
                total[c] += own * (miss[k, c] ** 2 - (variance[k, c] if step else 0.0))
                information[c] += own
        before = excess.copy()
        for c in range(cells):
            excess[c] = max(total[c] / information[c], _LEAST_SHARE * excess[c], _TINY)
    for k in range(count):
        for c in range(cells):
            own = weight[k, c] / (variance[k, c] + before[c]) ** 2
            beyond = miss[k, c] ** 2 - variance[k, c] - excess[c]
            raised = own * beyond / max(information[c] - own, _TINY**2)  # By this miss alone.
            raised = min(max(raised, 0.0), (1 - _LEAST_SHARE) * excess[c])
            miss[k, c] /= math.sqrt(variance[k, c] + (excess[c] - raised))
    return excess
