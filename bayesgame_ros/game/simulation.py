"""Plays a game's equilibrium forward, with seeded motor and sensor noise."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bayesgame_ros.errors import InputError
from bayesgame_ros.game.closed_loop import Controls, integrate, new_controls, new_stepper
from bayesgame_ros.game.kernels import LANES
from bayesgame_ros.game.layout import Layout
from bayesgame_ros.game.model import Game
from bayesgame_ros.game.sample import Sample
from bayesgame_ros.numerics import NANOSECONDS, Array, compiled

_BATCH = 1000


class Episode(NamedTuple):
    """A stretch of constant reference. It begins at `start`, or where the last one ended."""

    duration: float
    reference: Array | None = None
    start: Array | None = None
    pause: float = 0.0
    """Seconds without samples before it."""


class Disturbance(NamedTuple):
    """Deviations of noise. Motor noise is held for a sample and drives the plant."""

    state_std: float | Array = 0.0
    input_std: float | Array = 0.0
    motor_std: float | Array = 0.0


def simulate(
    game: Game,
    weights: Sequence[Array],
    episodes: Sequence[Episode],
    rate: float = 100.0,
    noise: Disturbance | None = None,
    seed: int = 0,
) -> Iterator[Sample]:
    """Samples of the players acting on `weights`, such as those of an equilibrium."""
    n, m, layout = game.states, game.inputs, game.layout()
    noise, random = noise or Disturbance(), np.random.default_rng(seed)
    controls, _ = new_controls(game, [np.reshape(each, (-1, 1)) for each in weights], {})
    state, index = np.zeros(n), 0
    for episode in episodes:
        reference = np.zeros(n) if episode.reference is None else episode.reference
        state = state if episode.start is None else np.array(episode.start, dtype=float)
        offset = np.array([reference, np.zeros(n)], dtype=float)[: 2 * (game.acts_on == "state")]
        error = game.error(state, reference)
        index += round(episode.pause * rate)
        total = round(episode.duration * rate)
        for first in range(0, total, _BATCH):
            count = min(_BATCH, total - first)
            motor = noise.motor_std * random.standard_normal((count, m))
            rows = _run(layout, controls, error, offset, motor, 1 / rate)
            if not math.isfinite(rows.sum()):
                raise InputError("the simulation diverged; start nearer to the reference")
            states = rows[:, :n] + reference + noise.state_std * random.standard_normal((count, n))
            inputs = rows[:, n : n + m] + noise.input_std * random.standard_normal((count, m))
            for x, u, derivative in zip(game.error(states, None), inputs, rows[:, n + m :]):
                split = tuple(u[role.inputs] for role in game.roles)
                yield Sample(round(index * NANOSECONDS / rate), x, split, reference, derivative)
                index += 1
        state = error + reference


@compiled
def _run(
    layout: Layout, controls: Controls, error: Array, offset: Array, motor: Array, dt: float
) -> Array:
    """Rows [e, u, ẋ], one per row of motor noise. Leaves the last error in `error`."""
    n, m = layout.states, layout.inputs
    stepper = new_stepper(layout, offset, dt, 1e-7 * dt, 1e-9)
    rows, failed = np.empty((len(motor), 2 * n + m)), np.zeros(LANES, dtype=np.bool_)
    for j in range(n):
        stepper.state[j, 0] = error[j]
    for t in range(len(motor)):
        for k in range(m):
            stepper.noise[k, 0] = motor[t, k]
        integrate(layout, controls, stepper, 0, 1, 0.0, True, failed)
        for j in range(n):
            rows[t, j] = np.nan if failed[0] else stepper.state[j, 0]
            rows[t, n + m + j] = stepper.slopes[0, j, 0]
        for k in range(m):
            rows[t, n + k] = stepper.inputs[k, 0]
        integrate(layout, controls, stepper, 0, 1, dt, False, failed)
    for j in range(n):
        error[j] = stepper.state[j, 0]
    return rows
