"""What past misses teach: how to correct the next forecast, and how far off it may still be.

Arrays end in (times, signals), with the signals of `Forecast.curves`. Each time and signal has a
fit of its own, to as much of each forecast as has passed.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayesgame_ros.numerics import Array

_TINY = 1e-60
_FAMILIAR = 9.0  # A second opinion fades once it lies over three deviations from the rollouts.
_ITERATIONS = 3
_LEAST_SHARE = 0.1  # A variance shrinks to no less in one step of its fit.


class Record(NamedTuple):
    """Of one forecast, or with a leading axis of many."""

    mean: Array
    variance: Array
    """Of the rollouts."""
    gap: Array
    """From their mean to the second opinion; zero where there is none."""
    path: Array
    """What happened; NaN where that is not known."""


class Lesson(NamedTuple):
    """For the forecast at hand, but for `scores`."""

    shift: Array
    kept: Array
    """Each rollout becomes mean + shift + kept · (rollout - mean)."""
    deviation: Array
    """Of the real path about the shifted mean."""
    scores: Array
    """The misses of the past forecasts, each in the deviations that the others would give it."""


def learn(
    past: Record, weights: Array, now: Record, states: int, pull: bool, pause: Callable[[], None]
) -> Lesson:
    """With `pull`, the correction draws each rollout to the second opinion, not just their mean."""
    miss = past.path - past.mean
    seen = np.isfinite(miss)
    miss, weights = np.where(seen, miss, 0.0), seen * weights[:, None, None]
    own = Record(*(part[..., states:] for part in (*past[:3], miss)))
    trust = _learn_trust(own, weights[..., states:])
    pause()

    def correct(record: Record) -> tuple[Array, Array]:
        share = trust(record.variance[..., states:], record.gap[..., states:])
        share = np.concatenate([share[..., -states:], share], axis=-1)  # A state is error + r.
        return share * record.gap, 1 - pull * share

    (shifts, all_kept), (shift, kept) = correct(past), correct(now)
    miss -= seen * shifts
    pause()
    excess, unseen = _learn_excess(miss**2, past.variance * all_kept**2, weights, pause)
    deviation = np.sqrt(now.variance * kept**2 + excess)
    return Lesson(shift, kept, deviation, miss / np.sqrt(unseen))


def _learn_trust(past: Record, weights: Array) -> Callable[[Array, Array], Array]:
    """The share of the gap to go, given a forecast's variance and gap. `past.path` holds misses.

    It is the regression of the misses on the gaps, pooled half over the times. What that leaves to
    the rollouts counts less where they spread further than the second opinion tends to miss.
    """
    _, variance, gap, miss = past
    rival = _mean((miss - gap) ** 2, weights)
    precision = weights / (variance + rival + _TINY)
    along, size = _sum(precision * gap, miss), _sum(precision * gap, gap)
    share = np.clip((along + along.mean(axis=0)) / (size + size.mean(axis=0) + 1), 0, 1)
    usual, tried = size / (precision.sum(axis=0) + _TINY), size > 0

    def trust(variance: Array, gap: Array) -> Array:
        doubt = (1 - share) * rival / np.maximum(2 * variance, rival + _TINY)
        novelty = (gap**2 / (variance + usual + _TINY)).mean(axis=(-1, -2), keepdims=True)
        familiar = _FAMILIAR / np.maximum(novelty, _FAMILIAR)
        return np.asarray((1 - doubt) * familiar * (tried & (gap != 0)))

    return trust


def _learn_excess(
    squares: Array, variance: Array, weights: Array, pause: Callable[[], None]
) -> tuple[Array, Array]:
    """The most likely b ≥ 0 for miss ~ N(0, variance + b), by Fisher scoring.

    Also each forecast's variance + b, where b is not raised by that forecast's own miss.
    """
    excess, beyond = _mean(squares, weights) + _TINY, squares - variance
    for _ in range(_ITERATIONS):
        pause()
        information = weights / (variance + excess) ** 2
        excess = np.maximum(_mean(beyond, information), _LEAST_SHARE * excess)
    others = np.maximum(information.sum(axis=0) - information, _TINY)
    own = np.clip(information * (beyond - excess) / others, 0, (1 - _LEAST_SHARE) * excess)
    return excess, variance + (excess - own)


def _sum(left: Array, right: Array) -> Array:
    return np.asarray(np.einsum("ktj,ktj->tj", left, right))


def _mean(values: Array, weights: Array) -> Array:
    return _sum(values, weights) / (weights.sum(axis=0) + _TINY**2)
