"""Follows the reference from sample to sample, and tells its smooth motion from its steps.

A player can anticipate smooth motion, but not a step. So only the former enters the need of the
feedforward habit, and only the former is extrapolated by a forecast.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesgame_ros._jit import lean
from bayesgame_ros.numerics import Array, Mask, records, wrap_angle

_REST_SECONDS = 0.25  # A reference that changes after a rest of this length has stepped.
_STEP_RATIO = 8.0  # So has one whose change is this many times the largest recent one.
_RECENT_SECONDS = 1.0  # The largest recent change fades over this time.
_ROUNDING = 1e-9  # Unwrapping an angle leaves errors below this.


class ReferenceTracker(NamedTuple):
    """What is remembered of the reference."""

    position: Array
    """(states,): its newest value, with angles unwrapped."""
    increment: Array
    """(states + 1,): its smooth change over the last interval, and then that interval's length.
    Both are zero across a step. Jitter in the stamps cancels in their sums, unlike in rates."""
    largest_change: Array
    """(states,): the largest recent change from one sample to the next."""
    status: np.ndarray
    """A record of the `seconds_at_rest` since the last change, and whether that `was_step`."""


def new_reference_tracker(states: int) -> ReferenceTracker:
    """Return a tracker that has seen no reference yet."""
    return ReferenceTracker(
        position=np.zeros(states),
        increment=np.zeros(states + 1),
        largest_change=np.zeros(states),
        status=records("seconds_at_rest was_step"),
    )


@lean
def track_reference(tracker: ReferenceTracker, measured: Array, angles: Mask, dt: float) -> None:
    """Take in the reference of one sample. `dt` is infinite after a gap."""
    status = tracker.status[0]
    change = tracker.increment[:-1]
    largest = tracker.largest_change
    _move_to(tracker.position, measured, angles, change)

    moved = False
    sudden = False
    for j in range(len(change)):
        moved |= change[j] != 0
        sudden |= abs(change[j]) > _STEP_RATIO * largest[j]
    # Two sudden changes in a row are motion that has sped up.
    is_step = sudden and not status["was_step"]
    is_step = is_step or status["seconds_at_rest"] > _REST_SECONDS or not 0 < dt < math.inf

    for j in range(len(change)):
        largest[j] *= max(1 - dt / _RECENT_SECONDS, 0.0)
        if is_step:
            change[j] = 0.0
        else:
            largest[j] = max(largest[j], abs(change[j]))
    tracker.increment[-1] = 0.0 if is_step else dt

    if moved:
        status["seconds_at_rest"] = 0.0
        status["was_step"] = is_step
    else:
        status["seconds_at_rest"] = min(status["seconds_at_rest"] + dt, 2 * _REST_SECONDS)


@lean
def _move_to(position: Array, measured: Array, angles: Mask, change: Array) -> None:
    """Move `position` to the measured one, angles by the shorter way, and write the `change`."""
    for j in range(len(position)):
        change[j] = measured[j] - position[j]
        if angles[j]:
            turn = wrap_angle(change[j])
            change[j] = turn if abs(turn) > _ROUNDING else 0.0
            position[j] += change[j]
        else:
            position[j] = measured[j]


def moves_smoothly(tracker: ReferenceTracker) -> bool:
    """Return whether the reference has changed lately, and not by a step."""
    status = tracker.status[0]
    changed_lately = status["seconds_at_rest"] <= _REST_SECONDS
    return bool(changed_lately and not status["was_step"] and tracker.largest_change.any())
