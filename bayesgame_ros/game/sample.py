"""One instant of a game, as measured."""

from collections.abc import Sequence
from typing import NamedTuple

from bayesgame_ros.numerics import Array

Vector = Sequence[float] | Array


class Sample(NamedTuple):
    stamp: int
    """Nanoseconds."""
    state: Vector
    inputs: Sequence[Vector | None]
    """One vector per player; None for an input that no sensor measures."""
    reference: Vector | None = None
    derivative: Vector | None = None
    """The measured derivative of the state, not of the tracking error."""
    disturbances: Vector | None = None
    """The game's known inputs, one after the other."""
