"""A queue of the windows that have not been learned yet, since the player may have let go."""

from typing import NamedTuple

import numpy as np

from bayesgame_ros._jit import lean
from bayesgame_ros.inference.noise_aware.activity import tuning
from bayesgame_ros.numerics import Array, records


class HeldWindows(NamedTuple):
    """A ring buffer. Every window passes through it, though most leave it at once."""

    rows: Array
    """(slots, instruments + width): [z, v] of each window, as `policy.moments` defines them."""
    last_predictions: Array
    """(slots, responses): the inputs that were predicted for the window before each."""
    newest_prediction: Array
    """(responses,): those that were predicted for the newest window."""
    marks: np.ndarray
    """A record for each slot: whether its row `reaches_into_gap`, and whether a moving reference
    or a disturbance has `driven` the system since that gap."""
    counts: np.ndarray
    """A record of the slot of the `oldest` window, and of how many are `held`."""


def new_held_windows(width: int, responses: int) -> HeldWindows:
    """Return an empty queue for rows of this width."""
    slots = tuning.MOST_HELD_WINDOWS + 1
    return HeldWindows(
        rows=np.zeros((slots, width)),
        last_predictions=np.zeros((slots, responses)),
        newest_prediction=np.zeros(responses),
        marks=records("reaches_into_gap driven", slots),
        counts=records("oldest held"),
    )


@lean
def count_held(queue: HeldWindows) -> int:
    """Return the number of windows in the queue."""
    return int(queue.counts[0]["held"])


@lean
def append_slot(queue: HeldWindows) -> int:
    """Return the slot for a new window, which the caller fills."""
    counts = queue.counts[0]
    if counts["held"] == 0:
        counts["oldest"] = 0  # The usual window then finds its slot in the processor's cache.
    slot = int(counts["oldest"] + counts["held"]) % len(queue.rows)
    counts["held"] += 1
    return slot


@lean
def pop_oldest(queue: HeldWindows) -> int:
    """Take the oldest window out, and return its slot, which is valid until the next append."""
    counts = queue.counts[0]
    slot = int(counts["oldest"])
    counts["oldest"] = (slot + 1) % len(queue.rows)
    counts["held"] -= 1
    return slot
