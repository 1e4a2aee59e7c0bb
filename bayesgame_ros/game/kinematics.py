"""Which states are the rates of others, and which position each input moves."""

import numpy as np

from bayesgame_ros.game.model import Game
from bayesgame_ros.numerics import Array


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


def find_driven_positions(game: Game) -> Array:
    """Return (inputs, states), with ±1 at the position that each input moves, and the sign of that.

    A player's inputs are matched one to one with the states on which they act most, which for an
    arm pairs each torque with its own joint. Where such a state is a rate, its position is taken.
    """
    position_of = {rate: position for position, rate in find_rates(game).items()}
    _, g = game.drift_and_input(game.points)
    strength = np.abs(g).mean(axis=0).T
    driven = np.zeros((game.inputs, game.states))
    for role in game.roles:
        for k, state in enumerate(_match_states(strength[role.inputs]), start=role.inputs.start):
            sign = np.sign(g[:, state, k].mean())
            while state in position_of:
                state = position_of[state]
            driven[k, state] = sign
    return driven


def _match_states(strength: Array) -> list[int]:
    """Return a state for each input, given |g| as (inputs, states). The strongest pairs go first.

    An input for which no state is left takes the one on which it acts most.
    """
    states = strength.argmax(axis=1)
    unmatched = strength.copy()
    while unmatched.any():
        k, state = np.unravel_index(unmatched.argmax(), unmatched.shape)
        states[k] = state
        unmatched[k] = 0
        unmatched[:, state] = 0
    return list(states)
