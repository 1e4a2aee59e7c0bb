"""A reference that is known ahead."""

from typing import NamedTuple

from bayesgame_ros.numerics import Array, Indices


class Plan(NamedTuple):
    """Waypoints of the reference's future."""

    stamps: Indices
    """The rising times of the waypoints, in nanoseconds."""
    references: Array
    """(stamps, states), with NaN for a state that is not planned."""
    final: bool = True
    """Whether the reference rests after the last stamp. If not, nothing is known of that time."""
