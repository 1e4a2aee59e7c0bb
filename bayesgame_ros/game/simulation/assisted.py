"""A linear plant with a person who tires, recovers and lets go, stepped by a robot from outside.

The person re-optimises against the robot's gain, which they are taken to know. Every input is held
for a sample.
"""

from collections import deque
from typing import NamedTuple

import numpy as np
from scipy import linalg

from bayesgame_ros.game.model import Game, Role
from bayesgame_ros.game.sample import Sample
from bayesgame_ros.game.simulation.scenario import Disturbance, Waves
from bayesgame_ros.numerics import NANOSECONDS, Array


class Phase(NamedTuple):
    """A stretch of the person's story."""

    name: str
    start: float
    """As a share of the whole duration."""
    vigour: float
    """The factor on the person's Q. At zero they have let go."""


PHASES = (
    Phase("fresh", 0.0, 1.0),
    Phase("tired", 0.25, 0.25),
    Phase("recovered", 0.55, 1.0),
    Phase("let go", 0.85, 0.0),
)


class Person(NamedTuple):
    """The simulated partner, while fresh."""

    role: Role
    q: Array
    r: Array
    delay: float


class AssistedRun(NamedTuple):
    """The true signals, with one row per sample."""

    times: Array
    errors: Array
    inputs: Array


class AssistedPlant:
    """Call `face`, `sense` and `step`, in turn, `samples` times."""

    def __init__(
        self,
        game: Game,
        person: Person,
        robot: Role,
        waves: Waves,
        noise: Disturbance,
        times: Array,
        seed: int,
    ) -> None:
        """`times` are those of the samples, evenly spaced from zero."""
        assert game.matrices
        self.samples = len(times)
        self._game = game
        self._person = person
        self._robot = robot
        self._noise = noise
        self._times = times
        self._random = np.random.default_rng(seed)
        self._references, self._disturbances = np.hsplit(waves.at(times), [game.states])
        self._hold = _discretise(game, period=times[1])
        self._state = self._references[0].copy()
        self._errors: list[Array] = []
        self._inputs: list[Array] = []
        self._seen: deque[Array] = deque(maxlen=1 + round(person.delay / times[1]))
        self._person_gain = np.zeros((person.role.input_size, game.states))
        self._situation: object = None
        """What that gain is the best response to."""

    def sense(self) -> Array:
        """Return the error as the robot's sensors measure it now."""
        self._measured = self._state + self._draw(self._noise.state_std, self._game.states)
        return np.asarray(self._measured - self._references[len(self._errors)])

    def face(self, robot_gain: Array) -> None:
        """Let the person play their best response to this gain, with their present cost."""
        situation = (self._vigour(), robot_gain.tolist())
        if situation == self._situation:
            return
        self._situation = situation
        assert self._game.matrices
        a, b = self._game.matrices
        person = self._person
        own_b = b[:, person.role.inputs]
        faced = a - b[:, self._robot.inputs] @ robot_gain
        value = linalg.solve_continuous_are(faced, own_b, self._vigour() * person.q, person.r)
        self._person_gain = np.linalg.solve(person.r, own_b.T @ value)

    def step(self, robot_input: Array) -> Sample:
        """Apply the robot's input for one period, and return the sample of its start."""
        game = self._game
        index = len(self._errors)
        error = self._state - self._references[index]
        self._seen.append(error)
        inputs = self._draw(self._noise.motor_std, game.inputs)
        inputs[self._robot.inputs] += robot_input
        inputs[self._person.role.inputs] -= self._person_gain @ self._seen[0]
        if not self._vigour():
            inputs[self._person.role.inputs] = 0
        self._state = self._hold @ np.concatenate([self._state, inputs, self._disturbances[index]])
        self._errors.append(error)
        self._inputs.append(inputs)

        measured_inputs = inputs + self._draw(self._noise.input_std, game.inputs)
        return Sample(
            stamp=round(self._times[index] * NANOSECONDS),
            state=self._measured,
            inputs=[measured_inputs[role.inputs] for role in game.roles],
            reference=self._references[index],
            disturbances=self._disturbances[index] if game.disturbances else None,
        )

    def run(self) -> AssistedRun:
        """Return what has happened so far."""
        times = self._times[: len(self._errors)]
        return AssistedRun(times, np.array(self._errors), np.array(self._inputs))

    def _vigour(self) -> float:
        share = len(self._errors) / self.samples
        return [phase.vigour for phase in PHASES if phase.start <= share][-1]

    def _draw(self, std: float | Array, size: int) -> Array:
        return np.asarray(std * self._random.standard_normal(size))


def _discretise(game: Game, period: float) -> Array:
    """Return the matrix that takes [x, u, w] to the next x, if u and w are held."""
    assert game.matrices
    disturbance_b = game.disturbance_input(np.zeros((1, game.states)))[0]
    rates = np.hstack([*game.matrices, disturbance_b])
    square = np.zeros((rates.shape[1], rates.shape[1]))
    square[: game.states] = rates
    return np.asarray(linalg.expm(square * period)[: game.states])
