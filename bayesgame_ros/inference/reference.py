"""Follows the reference from sample to sample, and tells its motion from its steps."""

import math
from typing import NamedTuple

import numpy as np

from bayesgame_ros._jit import lean
from bayesgame_ros.numerics import Array, Mask, records, wrap

_RESTED = 0.25  # A reference that changes after resting so many seconds has stepped.
_LEAP = 8.0  # So has one that changes this many times more than it lately did ...
_LATELY = 1.0  # ... which is remembered for so many seconds.


class Reference(NamedTuple):
    position: Array
    """With angles unwrapped."""
    glide: Array
    """Its change over the last interval, then that interval's length. Both are zero across a step,
    which nobody anticipates. Jitter in the stamps cancels in their sums, unlike in rates."""
    largest_change: Array
    clock: np.ndarray
    """Seconds since it last changed, and whether that change was a step."""


def new_reference(states: int) -> Reference:
    position, largest_change = np.zeros((2, states))
    return Reference(position, np.zeros(states + 1), largest_change, records("rested stepped"))


@lean
def follow(reference: Reference, measured: Array, angles: Mask, dt: float) -> None:
    """`dt` is infinite after a gap. Two leaps in a row are motion that has sped up."""
    clock, change, largest = reference.clock[0], reference.glide[:-1], reference.largest_change
    moved, leapt = False, False
    for j in range(len(change)):
        change[j] = measured[j] - reference.position[j]
        if angles[j]:
            change[j] = wrap(change[j])
            change[j] *= abs(change[j]) > 1e-9  # Unwrapping leaves rounding errors.
        reference.position[j] = reference.position[j] + change[j] if angles[j] else measured[j]
        moved |= change[j] != 0
        leapt |= abs(change[j]) > _LEAP * largest[j]
    step = clock["rested"] > _RESTED or (leapt and not clock["stepped"]) or not 0 < dt < math.inf
    for j in range(len(change)):
        largest[j] *= max(1 - dt / _LATELY, 0.0)
        largest[j] = largest[j] if step else max(largest[j], abs(change[j]))
        change[j] = 0.0 if step else change[j]
    reference.glide[-1] = 0.0 if step else dt
    if moved:
        clock["rested"], clock["stepped"] = 0.0, step
    else:
        clock["rested"] = min(clock["rested"] + dt, 2 * _RESTED)


def glides(reference: Reference) -> bool:
    """Whether it has changed lately, and not by a step."""
    rested, stepped = reference.clock.item()
    return bool(rested <= _RESTED and not stepped and reference.largest_change.any())
