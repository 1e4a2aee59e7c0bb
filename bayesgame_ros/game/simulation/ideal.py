"""Simulates ideal players and a reference at rest, by Runge-Kutta steps under error control."""

import numpy as np

from bayesgame_ros._jit import compiled
from bayesgame_ros.game.closed_loop import Controls, integrate, new_stepper
from bayesgame_ros.game.compiled.kernels import LANES
from bayesgame_ros.game.compiled.layout import Layout
from bayesgame_ros.game.model import Game
from bayesgame_ros.game.simulation.scenario import Trajectory
from bayesgame_ros.numerics import Array

_TOLERANCE = 1e-9  # Of each step. Simulated data serve as the truth, so it is far below any noise.
_SHORTEST_STEP = 1e-7  # As a share of the sampling interval. A loop that needs less has diverged.


class IdealSimulator:
    """Follows the tracking error under the feedback laws and motor noise alone."""

    def __init__(self, game: Game, controls: Controls, rate: float) -> None:
        self._game = game
        self._layout = game.layout()
        self._controls = controls
        self._interval = 1 / rate
        self._error = np.zeros(game.states)
        self._reference = np.zeros(game.states)

    @property
    def state(self) -> Array:
        """The state at which the last run ended."""
        return self._error + self._reference

    def restart(self, reference: Array, error: Array, after_pause: bool) -> None:
        """Begin an episode. Ideal players remember nothing, so a pause does not matter."""
        self._reference = reference
        self._error = error

    def run(self, time: float, motor_noise: Array) -> Trajectory:
        """Return one sample for each row of the motor noise, which is (samples, inputs)."""
        n = self._game.states
        if self._game.acts_on == "state":
            reference_and_rate = np.array([self._reference, np.zeros(n)])
        else:
            reference_and_rate = np.zeros((0, n))
        rows = _integrate_samples(
            self._layout,
            self._controls,
            self._error,
            reference_and_rate,
            motor_noise,
            self._interval,
        )
        errors, inputs, derivatives = np.split(rows, [n, -n], axis=1)
        return Trajectory(
            states=errors + self._reference,
            inputs=inputs,
            references=np.tile(self._reference, (len(rows), 1)),
            derivatives=derivatives,
            disturbances=np.zeros((len(rows), 0)),
        )


@compiled
def _integrate_samples(
    layout: Layout,
    controls: Controls,
    error: Array,
    reference_and_rate: Array,
    motor_noise: Array,
    interval: float,
) -> Array:
    """Return a row [e, u, ẋ] for each row of the motor noise, and leave the last e in `error`.

    Once the loop has diverged, e is NaN.
    """
    n = layout.states
    m = layout.inputs
    shortest_step = _SHORTEST_STEP * interval
    stepper = new_stepper(layout, reference_and_rate, interval, shortest_step, _TOLERANCE)
    rows = np.empty((len(motor_noise), 2 * n + m))
    failed = np.zeros(LANES, dtype=np.bool_)
    for j in range(n):
        stepper.state[j, 0] = error[j]
    for sample in range(len(motor_noise)):
        for k in range(m):
            stepper.held_input[k, 0] = motor_noise[sample, k]
        # A restart with no duration evaluates u and ẋ under the new noise.
        integrate(layout, controls, stepper, 0, 1, 0.0, True, failed)
        for j in range(n):
            rows[sample, j] = np.nan if failed[0] else stepper.state[j, 0]
            rows[sample, n + m + j] = stepper.slopes[0, j, 0]
        for k in range(m):
            rows[sample, n + k] = stepper.inputs[k, 0]
        integrate(layout, controls, stepper, 0, 1, interval, False, failed)
    for j in range(n):
        error[j] = stepper.state[j, 0]
    return rows
