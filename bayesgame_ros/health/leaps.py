"""Notices a state that leaps away and comes back, as a sensor does when it loses its target."""

import numpy as np

from bayesgame_ros.config import Setup
from bayesgame_ros.findings import Effect, Finding
from bayesgame_ros.health.blocks import Block

_LEAP = 4.0  # Times the range that a state keeps in its middle half, within two blocks, ...
_SUDDEN = 20.0  # ... and times what it usually moves at its fastest.
_LONGEST = 2.0  # Seconds.


def find_excursion(setup: Setup, blocks: Block) -> Finding | None:
    """A single leap is no finding: the system may have been set to a new start."""
    times, joined = np.asarray(blocks.time), np.asarray(blocks.joined)
    states = blocks.mean[:, : setup.game.states]
    changes = (states[2:] - states[:-2]) * (joined[2:] & joined[1:-1])[:, None]
    low, high = np.quantile(states, [0.25, 0.75], axis=0)
    least = np.maximum(_LEAP * (high - low), _SUDDEN * np.quantile(np.abs(changes), 0.75, axis=0))
    # The motion itself is smooth, so a leap also makes its block rough.
    rough = blocks.roughness[:, : setup.game.states] * np.asarray(blocks.samples)[:, None]
    sharp = np.maximum(rough[2:], np.maximum(rough[1:-1], rough[:-2])) > (changes / _SUDDEN) ** 2
    for j, leaps in enumerate(((np.abs(changes) > least) & sharp).T):
        at = np.flatnonzero(leaps)
        back = (np.diff(np.sign(changes[at, j])) != 0) & (np.diff(times[at]) <= _LONGEST)
        for k in at[:-1][back]:
            # A spike fills no two blocks, and the estimator leaves it out.
            if abs(np.median(states[k + 1 : k + 4, j]) - states[k, j]) > least[j]:
                return Finding(
                    "state_excursion",
                    f"{setup.quantities[j].name} leapt by {changes[k, j]:.2g} and came back, "
                    f"{times[k]:.1f} s after the first sample. No plant does that, and it may have "
                    "spoiled the costs. Leave that stretch out, or reset the estimator.",
                    subject=setup.quantities[j].name,
                    effect=Effect.DOUBT,
                )
    return None
