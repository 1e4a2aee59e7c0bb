"""Plays a game's equilibrium forward, with seeded motor and sensor noise, and with habits."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from bayesgame_ros._jit import compiled
from bayesgame_ros.errors import InputError
from bayesgame_ros.game.compiled.closed_loop import Controls, integrate, new_controls, new_stepper
from bayesgame_ros.game.compiled.kernels import LANES
from bayesgame_ros.game.compiled.layout import Layout
from bayesgame_ros.game.habits import Habits
from bayesgame_ros.game.model import Game
from bayesgame_ros.game.people import LONGEST_STEP, Plant, Surroundings, new_people, run_people
from bayesgame_ros.game.sample import Sample
from bayesgame_ros.numerics import NANOSECONDS, Array

_BATCH = 1000


class Episode(NamedTuple):
    """A stretch with one reference. It begins at `start`, or where the last one ended."""

    duration: float
    reference: Array | None = None
    start: Array | None = None
    pause: float = 0.0
    """Seconds without samples before it."""


class Disturbance(NamedTuple):
    """Deviations of noise. Motor noise drives the plant."""

    state_std: float | Array = 0.0
    input_std: float | Array = 0.0
    motor_std: float | Array = 0.0
    motor_time: float | Array = 0.0
    """Seconds over which motor noise is correlated. With zero, it is held for a sample."""


class Waves(NamedTuple):
    """Sums of sines: signal j is Σ_k Im(phasors[j, k] · exp(i frequencies[k] t))."""

    frequencies: Array
    """In rad/s."""
    phasors: np.ndarray
    """A row for each state, which is added to its reference, then one for each disturbance."""

    def at(self, times: Array, order: int = 0) -> Array:
        """The signals, or their derivative of some order: (times, signals)."""
        turned = np.exp(1j * np.outer(times, self.frequencies)) * (1j * self.frequencies) ** order
        return np.asarray((turned @ self.phasors.T).imag)


def simulate(
    game: Game,
    weights: Sequence[Array],
    episodes: Sequence[Episode],
    rate: float = 100.0,
    noise: Disturbance | None = None,
    seed: int = 0,
    habits: Mapping[str, Habits] | None = None,
    waves: Waves | None = None,
) -> Iterator[Sample]:
    """Samples of the players acting on `weights`, such as those of an equilibrium."""
    n, m = game.states, game.inputs
    noise, random = noise or Disturbance(), np.random.default_rng(seed)
    controls, _ = new_controls(game, [np.reshape(each, (-1, 1)) for each in weights], {})
    ideal = all(each.plain for each in (habits or {}).values()) and not np.any(noise.motor_time)
    world: _IdealWorld | _World
    if ideal and waves is None and not game.disturbances:
        world = _IdealWorld(game, controls, rate)
    else:
        world = _World(game, controls, rate, noise, habits or {}, waves)
    index = 0
    for episode in episodes:
        index += round(episode.pause * rate)
        world.begin(episode)
        total = round(episode.duration * rate)
        for first in range(0, total, _BATCH):
            count = min(_BATCH, total - first)
            motor = noise.motor_std * random.standard_normal((count, m))
            run = world.run(index / rate, motor)
            if not math.isfinite(run.states.sum() + run.derivatives.sum()):
                raise InputError(
                    "the simulation diverged; start nearer to the reference, or shorten a delay"
                )
            states = run.states + noise.state_std * random.standard_normal((count, n))
            inputs = run.inputs + noise.input_std * random.standard_normal((count, m))
            for x, u, r, derivative, w in zip(game.error(states, None), inputs, *run[2:]):
                split = tuple(u[role.inputs] for role in game.roles)
                stamp = round(index * NANOSECONDS / rate)
                yield Sample(stamp, x, split, r, derivative, w if len(w) else None)
                index += 1


class _Run(NamedTuple):
    """One row per sample."""

    states: Array
    inputs: Array
    references: Array
    derivatives: Array
    disturbances: Array


class _IdealWorld:
    """Ideal players and a resting reference, which the integrator follows under error control."""

    def __init__(self, game: Game, controls: Controls, rate: float) -> None:
        self._game, self._layout, self._controls, self._rate = game, game.layout(), controls, rate
        self._error, self._reference = np.zeros((2, game.states))

    def begin(self, episode: Episode) -> None:
        state = _given(episode.start, self._error + self._reference)
        self._reference = _given(episode.reference, np.zeros(self._game.states))
        self._error = self._game.error(state, self._reference)

    def run(self, time: float, motor: Array) -> _Run:
        game, reference = self._game, self._reference
        offset = np.array([reference, 0 * reference])[: 2 * (game.acts_on == "state")]
        rows = _run(self._layout, self._controls, self._error, offset, motor, 1 / self._rate)
        errors, inputs, derivatives = np.split(rows, [game.states, -game.states], axis=1)
        references = np.tile(reference, (len(rows), 1))
        return _Run(errors + reference, inputs, references, derivatives, rows[:, :0])


class _World:
    """Any players and signals, in several fixed steps per sample."""

    def __init__(
        self,
        game: Game,
        controls: Controls,
        rate: float,
        noise: Disturbance,
        habits: Mapping[str, Habits],
        waves: Waves | None,
    ) -> None:
        self._game, self._steps = game, math.ceil(1 / rate / LONGEST_STEP - 1e-9)
        step, signals = 1 / rate / self._steps, game.states + game.disturbance_size
        self._waves = waves or Waves(np.zeros(0), np.zeros((signals, 0)))
        if self._waves.phasors.shape != (signals, len(self._waves.frequencies)):
            raise InputError(f"waves need {signals} rows of phasors, with one for each frequency")
        on_state = game.acts_on == "state"
        self._plant = Plant(game.layout(), game.disturbance_layout(), controls, on_state, step)
        self._people = new_people(game, habits, step)
        self._kept = np.exp(-1 / rate / np.maximum(noise.motor_time, 1e-300))
        self._motor: Array | None = None
        self._state, self._reference = np.zeros((2, game.states))

    def begin(self, episode: Episode) -> None:
        state = _given(episode.start, self._state)
        self._reference = _given(episode.reference, np.zeros(self._game.states))
        self._state = self._reference + self._game.error(state, self._reference)
        if episode.pause:
            self._people.clock["steps"] = 0

    def run(self, time: float, motor: Array) -> _Run:
        n, steps = self._game.states, self._steps
        for row in motor:  # An Ornstein-Uhlenbeck process, held for a sample.
            if self._motor is not None:
                row[:] = self._kept * self._motor + np.sqrt(1 - self._kept**2) * row
            self._motor = row
        times = time + self._plant.step * np.arange(len(motor) * steps + 1)
        signals = self._waves.at(times)
        around = Surroundings(
            signals[:, :n] + self._reference,
            self._waves.at(times, order=1)[:, :n].copy(),
            signals[:, n:].copy(),
            np.vstack([np.repeat(motor, steps, axis=0), motor[-1:]]),
        )
        rows = run_people(self._plant, self._people, around, self._state)[::steps]
        states, inputs, derivatives = np.split(rows, [n, -n], axis=1)
        sampled = slice(0, -1, steps)
        return _Run(
            states, inputs, around.reference[sampled], derivatives, around.disturbances[sampled]
        )


def _given(values: Array | None, otherwise: Array) -> Array:
    return otherwise if values is None else np.array(values, dtype=float)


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
