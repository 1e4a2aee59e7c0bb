"""Notices a state that jumps away and comes back, as a sensor does when it loses its target."""

import numpy as np

from bayesgame_ros.config import Setup
from bayesgame_ros.findings import Effect, Finding
from bayesgame_ros.health.blocks import Block
from bayesgame_ros.numerics import Array, Indices, Mask

# A jump is a change within two blocks that exceeds both of these.
_INTERQUARTILE_RANGES = 4.0  # So it leaves the range that the state usually keeps.
_FAST_CHANGES = 20.0  # Times the upper quartile of the changes, so it is no quick motion.

_LONGEST_EXCURSION = 2.0  # Seconds. Jumps that lie further apart may be two new starts.


def find_excursion(setup: Setup, blocks: Block) -> Finding | None:
    """Return a finding about the first state that jumps and soon jumps back.

    A single jump is no finding, since the system may have been set to a new start.
    """
    times = np.asarray(blocks.time)
    joined = np.asarray(blocks.joined)
    states = blocks.mean[:, : setup.game.states]

    # changes[k] is the change from block k to block k + 2, and zero across a gap.
    gapless = joined[2:] & joined[1:-1]
    changes = np.where(gapless[:, None], states[2:] - states[:-2], 0.0)
    smallest_jump = _smallest_jump(states, changes)
    is_jump = (np.abs(changes) > smallest_jump) & _is_abrupt(blocks, changes)

    for state, quantity in enumerate(setup.quantities[: setup.game.states]):
        for k in _jumps_that_return(times, changes[:, state], is_jump[:, state]):
            # A spike fills no two blocks, and the estimator leaves it out.
            level_after = np.median(states[k + 1 : k + 4, state])
            if abs(level_after - states[k, state]) > smallest_jump[state]:
                return _describe(quantity.name, changes[k, state], times[k])
    return None


def _smallest_jump(states: Array, changes: Array) -> Array:
    """Return, for each state, the change beyond which it has jumped."""
    lower_quartile, upper_quartile = np.quantile(states, [0.25, 0.75], axis=0)
    by_range = _INTERQUARTILE_RANGES * (upper_quartile - lower_quartile)
    by_speed = _FAST_CHANGES * np.quantile(np.abs(changes), 0.75, axis=0)
    return np.asarray(np.maximum(by_range, by_speed))


def _is_abrupt(blocks: Block, changes: Array) -> Mask:
    """Mark the changes that also show in a block's third differences, as no smooth motion does."""
    states = changes.shape[1]
    energy = blocks.noise_variance[:, :states] * np.asarray(blocks.samples)[:, None]
    largest_of_three = np.maximum(energy[2:], np.maximum(energy[1:-1], energy[:-2]))
    return np.asarray(largest_of_three > (changes / _FAST_CHANGES) ** 2)


def _jumps_that_return(times: Array, changes: Array, is_jump: Mask) -> Indices:
    """Return the blocks at which one state makes a jump that is soon followed by one back."""
    jumps = np.flatnonzero(is_jump)
    is_reversed = np.diff(np.sign(changes[jumps])) != 0
    is_soon = np.diff(times[jumps]) <= _LONGEST_EXCURSION
    return jumps[:-1][is_reversed & is_soon]


def _describe(state: str, jump: float, time: float) -> Finding:
    text = (
        f"{state} leapt by {jump:.2g} and came back, {time:.1f} s after the first sample. No "
        "plant does that, and it may have spoiled the costs. Leave that stretch out, or reset the "
        "estimator."
    )
    return Finding("state_excursion", text, subject=state, effect=Effect.DOUBT)
