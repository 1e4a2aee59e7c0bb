"""Names the fields that have never changed, in the cases where the plant's test is blind to them.

That test needs a state that moves. It also misses a dead input if the dynamics are a guess, or if
another input is rebuilt from the motion, since that one then takes over the dead one's share.
"""

import numpy as np

from bayesgame_ros.findings import Effect, Finding
from bayesgame_ros.health.blocks import Block
from bayesgame_ros.health.plant.dead_fields import MOST_NOISE, is_constant, noise_shares
from bayesgame_ros.health.plant.sources import Sources

_FEWEST_BLOCKS = 40  # Two seconds. A shorter rest is nothing unusual.


class ConstantFields:
    """Remembers which signals have changed. Its finding ends when the field comes to life."""

    def __init__(self, width: int) -> None:
        self.finding: Finding | None = None
        self._has_changed = np.zeros(width, dtype=bool)

    def examine(self, blocks: Block, sources: Sources, inputs_are_tested: bool) -> None:
        """Take the newest blocks, and renew the finding."""
        self._has_changed |= ~is_constant(blocks.mean)
        self.finding = None
        if len(blocks.mean) < _FEWEST_BLOCKS:
            return
        moves = noise_shares(blocks.mean) < MOST_NOISE
        constant_inputs = [slot for slot in sources.inputs if not self._has_changed[slot]]
        if not self._has_changed[sources.states].any() and moves[sources.inputs].any():
            self.finding = _describe(sources, sources.states, "the inputs vary")
        elif constant_inputs and not inputs_are_tested and moves[sources.states].any():
            self.finding = _describe(sources, constant_inputs, "the system moves")


def _describe(sources: Sources, slots: list[int], meanwhile: str) -> Finding:
    keys = ", ".join(dict.fromkeys(map(sources.key, slots)))
    text = (
        f"So far, {sources.describe_with_verb(slots)} constant while {meanwhile}. Unless that is "
        f"true, the driver does not fill that field; take it from another one under {keys}."
    )
    return Finding("field_constant", text, subject=sources.subject(slots), effect=Effect.DOUBT)
