"""Steps the plant under players with habits, a moving reference and known disturbances."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bayesgame_ros._jit import compiled
from bayesgame_ros.game.compiled.closed_loop import Controls, Stepper, integrate, new_stepper
from bayesgame_ros.game.compiled.kernels import LANES
from bayesgame_ros.game.compiled.layout import (
    DisturbanceLayout,
    Layout,
    add_disturbances,
    find_need,
    load_state,
    model_derivative,
)
from bayesgame_ros.game.habits import Habits
from bayesgame_ros.game.model import Game
from bayesgame_ros.numerics import Array, add_scaled, copy_into, records

LONGEST_STEP = 1e-3
"""Seconds. Delays are interpolated between steps."""


class People(NamedTuple):
    """Each array but `feedback` has one entry per input."""

    delay: Array
    """In steps."""
    feedforward: Array
    offset: Array
    limits: Array
    feedback: Array
    """A ring of what the policies asked for at the last steps."""
    clock: np.ndarray
    """The `steps` since the players began to watch."""


class Surroundings(NamedTuple):
    """At each step, and at the end of the last."""

    reference: Array
    reference_rate: Array
    disturbances: Array
    motor_noise: Array


def new_people(game: Game, habits: Mapping[str, Habits], step: float) -> People:
    delay, feedforward, offset = np.zeros((3, game.inputs))
    limits = np.tile([-np.inf, np.inf], (game.inputs, 1))
    for name, given in habits.items():
        role = game.role(name)
        arrays = given.arrays(name, role.input_size)
        limits[role.inputs] = arrays.limits
        delay[role.inputs] = np.nan_to_num(arrays.delay)
        feedforward[role.inputs] = np.nan_to_num(arrays.of("feedforward"))
        offset[role.inputs] = np.nan_to_num(arrays.of("offset"))
    ring = np.zeros((math.ceil(delay.max() / step) + 2, game.inputs))
    return People(delay / step, feedforward, offset, limits, ring, records("steps"))


class Plant(NamedTuple):
    layout: Layout
    disturbances: DisturbanceLayout
    controls: Controls
    on_state: bool
    step: float


@compiled
def run_people(plant: Plant, people: People, around: Surroundings, state: Array) -> Array:
    """Rows [x, u, ẋ], one per step of Heun's method. Leaves the last state in `state`."""
    n, m, h = plant.layout.states, plant.layout.inputs, plant.step
    stepper = new_stepper(plant.layout, np.zeros((0, n)), h, h, 1.0)
    rows, ahead = np.empty((len(around.reference) - 1, 2 * n + m)), np.empty(2 * n + m)
    for t, row in enumerate(rows):
        copy_into(row[:n], state)
        _act(plant, people, around, t, stepper, row)
        people.clock[0]["steps"] += 1
        copy_into(ahead[:n], state)
        add_scaled(ahead[:n], h, row[n + m :])
        _act(plant, people, around, t + 1, stepper, ahead)
        add_scaled(state, h / 2, row[n + m :])
        add_scaled(state, h / 2, ahead[n + m :])
    return rows


@compiled
def _act(
    plant: Plant, people: People, around: Surroundings, t: int, stepper: Stepper, row: Array
) -> None:
    """Complete a row [x, u, ẋ] from its state."""
    layout, n, m = plant.layout, plant.layout.states, plant.layout.inputs
    state, inputs, derivative = row[:n], row[n : n + m], row[n + m :]
    error = state.copy()
    add_scaled(error, -1.0, around.reference[t])
    for j in range(n):
        stepper.state[j, 0] = error[j]
    integrate(layout, plant.controls, stepper, 0, 1, 0.0, True, np.zeros(LANES, dtype=np.bool_))
    now, ring = int(people.clock[0]["steps"]), people.feedback
    resting = around.reference[t] if plant.on_state else np.zeros(n)
    find_need(layout, resting, around.reference_rate[t], inputs)
    for k in range(m):
        ring[now % len(ring), k] = stepper.inputs[k, 0]
        seen = max(now - people.delay[k], 0.0)  # The first error seems to have lasted.
        early, late = ring[int(seen) % len(ring), k], ring[min(int(seen) + 1, now) % len(ring), k]
        wish = early + (seen - int(seen)) * (late - early) + people.feedforward[k] * inputs[k]
        wish += people.offset[k] + around.motor_noise[t, k]
        inputs[k] = min(max(wish, people.limits[k, 0]), people.limits[k, 1])
    place = state if plant.on_state else error
    load_state(layout, place)
    for j in range(n):
        derivative[j] = model_derivative(layout.work, n, inputs, j)
    add_disturbances(plant.disturbances, place, around.disturbances[t], 1.0, derivative)
