"""The players' habits, as the rollouts use them.

    u(t) = clip(policy(e(t - delay)) + Σ_h coefficient_h · regressor_h(t) + motor noise, limits)

The sum runs over `LINEAR_HABITS`. Each of these needs an entry in `_REGRESSORS` below.
"""

from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np

from bayesgame_ros._jit import compiled
from bayesgame_ros.forecast.exogenous.history import BIN_SECONDS
from bayesgame_ros.game.compiled.layout import Layout, find_need
from bayesgame_ros.game.habits import LINEAR_HABITS
from bayesgame_ros.game.model import Game
from bayesgame_ros.inference.posterior import Snapshot
from bayesgame_ros.numerics import Array, Mask


class InputHabits(NamedTuple):
    """The habits behind each of the game's inputs. Every array has one row per input."""

    delay: Array
    """The reaction time in seconds."""
    coefficients: Array
    """(inputs, linear habits), in the order of `LINEAR_HABITS`."""
    noise_std: Array
    noise_time: Array
    """The size and the correlation time of slow motor noise. The time is zero if there is none."""
    limits: Array
    """(inputs, 2): the lowest and the highest value."""

    @property
    def is_delayed_or_limited(self) -> Mask:
        """The inputs with a delay or limits, which a rollout must hold over each substep."""
        return np.asarray((self.delay > 0) | np.isfinite(self.limits).any(axis=1))

    @property
    def are_ideal(self) -> bool:
        """Whether every input is just its policy, apart from fast noise."""
        return not (
            self.is_delayed_or_limited.any() or self.coefficients.any() or self.noise_time.any()
        )


def most_probable_habits(
    game: Game, snapshot: Snapshot, known_players: Collection[str]
) -> InputHabits:
    """Return the snapshot's habits. A player whose policy is known has only limits."""
    habits = InputHabits(
        delay=np.zeros(game.inputs),
        coefficients=np.zeros((game.inputs, len(LINEAR_HABITS))),
        noise_std=np.zeros(game.inputs),
        noise_time=np.zeros(game.inputs),
        limits=np.empty((game.inputs, 2)),
    )
    habits.limits[:] = (-np.inf, np.inf) if snapshot.limits is None else snapshot.limits
    for role, estimates in zip(game.roles, snapshot.habits):
        if role.name in known_players:
            continue
        habits.delay[role.inputs] = estimates.delay.mean
        for column, habit in enumerate(LINEAR_HABITS):
            habits.coefficients[role.inputs, column] = estimates.of(habit.name).mean
        habits.noise_std[role.inputs] = estimates.noise_std
        habits.noise_time[role.inputs] = estimates.noise_time
    return habits


def linear_habit_inputs(game: Game, layout: Layout, coefficients: Array, reference: Array) -> Array:
    """Return Σ_h coefficient_h · regressor_h along paths of the reference.

    The shapes are (paths, knots, states) -> (paths, knots, inputs).
    """
    inputs = np.zeros((*reference.shape[:2], game.inputs))
    for habit, coefficient in zip(LINEAR_HABITS, coefficients.T):
        if coefficient.any():
            inputs += coefficient * _REGRESSORS[habit.name](game, layout, reference)
    return inputs


def _feedforward_regressor(game: Game, layout: Layout, reference: Array) -> Array:
    """Return the inputs with which each player alone would keep the system on the reference."""
    paths, knots, states = reference.shape
    rates = np.zeros(reference.shape)
    if knots > 2:
        rates = np.ascontiguousarray(np.gradient(reference, BIN_SECONDS, axis=1, edge_order=2))
    plant_states = np.zeros(reference.shape)
    if game.acts_on == "state":
        plant_states[:] = reference
    needed = np.zeros((paths * knots, game.inputs))
    _find_needed_inputs(layout, plant_states.reshape(-1, states), rates.reshape(-1, states), needed)
    return needed.reshape(paths, knots, game.inputs)


@compiled
def _find_needed_inputs(layout: Layout, plant_states: Array, rates: Array, needed: Array) -> None:
    for k in range(len(needed)):
        find_need(layout, plant_states[k], rates[k], needed[k])


def _offset_regressor(game: Game, layout: Layout, reference: Array) -> Array:
    return np.ones(game.inputs)


_REGRESSORS: dict[str, Callable[[Game, Layout, Array], Array]] = {
    "feedforward": _feedforward_regressor,
    "offset": _offset_regressor,
}
