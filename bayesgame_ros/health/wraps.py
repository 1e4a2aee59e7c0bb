"""Notices an angle that wraps around although the game file does not say so, and unwraps it."""

import math
from collections.abc import Sequence

import numpy as np

from bayesgame_ros.findings import Effect, Finding
from bayesgame_ros.numerics import Array, Mask

_TURNS = (math.tau, 360.0)  # In radians and in degrees.

# These are shares of a turn.
_LARGEST_STEP = 0.05  # An angle moves less than this from one sample to the next.
_OVERSHOOT = 0.005  # Noise that is added after the wrap may leave the range by this much.


class Unwrapper:
    """Makes angles continuous from block to block, and learns which other columns wrap."""

    def __init__(self, is_angle: Mask, may_wrap: Sequence[int] = ()) -> None:
        """`is_angle` marks the columns that are known to wrap, and `may_wrap` lists suspects."""
        self.turns = dict.fromkeys(np.flatnonzero(is_angle).tolist(), math.tau)
        """The size of a full turn, for each column that wraps."""
        self._suspects = np.array(may_wrap, dtype=int)

    def unwrap(self, rows: Array) -> None:
        """Remove the wraps from consecutive samples, in place."""
        is_wide = np.ptp(rows[:, self._suspects], axis=0) > math.pi
        for column in self._suspects[is_wide].tolist():
            for turn in _TURNS:
                if turn > self.turns.get(column, 0) and _wraps(rows[:, column], turn):
                    self.turns = self.turns | {column: turn}  # Another thread may read the old one.
        for column, turn in self.turns.items():
            rows[:, column] = np.unwrap(rows[:, column], period=turn)


def _wraps(values: Array, turn: float) -> bool:
    """Return whether moving values jump between the ends of [0, turn) or [-turn/2, turn/2)."""
    turns = values / turn
    steps = np.diff(turns)
    jumps = np.round(steps)
    short_steps = np.abs(steps - jumps)
    is_lone_step = np.count_nonzero(steps) == 1  # As of a goal that asks for one full turn.
    if not jumps.any() or is_lone_step or short_steps.max() > _LARGEST_STEP:
        return False
    return any(np.abs(turns - middle).max() < 0.5 + _OVERSHOOT for middle in (0.0, 0.5))


def centre_angles(means: Array, joined: Mask, turns: dict[int, float], states: int) -> None:
    """Shift unwrapped block means by whole turns in place, for each stretch without a gap.

    A state then lies around zero, where a linear plant holds, and a reference around its state.
    """
    for stretch in np.split(means, np.flatnonzero(~joined[1:]) + 1):
        for column, turn in sorted(turns.items()):
            centre = 0.0 if column < states else stretch[:, column - states]
            stretch[:, column] -= turn * np.round(np.median(stretch[:, column] - centre) / turn)


def describe_wrap(name: str, state: int) -> Finding:
    """Return the finding that a state, or its reference, wraps around."""
    key = f"states.{state}.angle"
    text = (
        f"{name} or its reference wraps around after a full turn, so the tracking error jumps by "
        f"a turn. To mend that, set {key}: true."
    )
    return Finding("angle_wraps", text, subject=name, settings={key: True}, effect=Effect.FAULT)
