"""A reference that is known ahead, and which of its states are the rates of others."""

from typing import NamedTuple

import numpy as np

from bayesgame_ros.game.model import Game
from bayesgame_ros.numerics import Array, Indices


class Plan(NamedTuple):
    """Waypoints of the reference's future."""

    stamps: Indices
    """The rising times of the waypoints, in nanoseconds."""
    references: Array
    """(stamps, states), with NaN for a state that is not planned."""
    final: bool = True
    """Whether the reference rests after the last stamp. If not, nothing is known of that time."""


def find_rates(game: Game) -> dict[int, int]:
    """Return {i: j} for each equation ẋ_i = x_j of the dynamics, with higher derivatives first.

    The equations are found by evaluating ẋ = f(x) + g(x) u at points all over the domain.
    """
    points = game.points
    f, g = game.drift_and_input(points)
    drift_is_state = np.isclose(f[:, :, None], points[:, None, :], rtol=1e-9, atol=1e-12)
    pairs = np.argwhere(drift_is_state.all(axis=0)).tolist()
    unsorted = {position: rate for position, rate in pairs if not g[:, position].any()}

    rates: dict[int, int] = {}
    while True:
        highest = [position for position, rate in unsorted.items() if rate not in unsorted]
        if not highest:
            return rates
        for position in highest:
            rates[position] = unsorted.pop(position)
