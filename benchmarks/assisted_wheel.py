"""A wheel, a person who re-optimises, and a robot that is told its gain.

It is made without the product's solvers, simulator or advisor. The wheel, the reference, the probe
and the sensors are those of person.py.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg, signal

from bayesgame_ros.game.sample import Sample
from bayesgame_ros.numerics import Array
from benchmarks.person import (
    DAMPING,
    FREQUENCIES,
    INERTIA,
    STEP,
    STEPS_PER_SAMPLE,
    A,
    B,
    nash_gains,
)

ADVICE_PERIOD = 0.5
_PROBE = 0.05  # N m, for each of ten sines.
_MOTOR_NOISE = 0.05  # N m, over 0.01 s.
_SENSOR_NOISE = (0.001, 0.01, 0.02, 0.01)  # Of the angle, the rate, and the two torques.
_INTEGRAL_MEMORY = 20.0
_TESTED_FREQUENCIES = np.append(0, np.geomspace(1e-3, 2000, 4000))
_DIVERGED = 100.0  # rad


class Trial(NamedTuple):
    """The person's cost over time, and the lags of both players in seconds."""

    costs: tuple[tuple[float, tuple[float, float] | None], ...]
    """Each diagonal of Q with the time from which it holds. None is a person who has let go."""
    seconds: float
    delay: float = 0.0
    latency: float = 0.01

    def cost_at(self, time: float) -> Array | None:
        cost = [cost for start, cost in self.costs if start <= time][-1]
        return None if cost is None else np.array(cost)


class Run(NamedTuple):
    """What happened, at each sample. A run that diverges ends early."""

    times: Array
    errors: Array
    """The angle's true error."""
    torques: Array
    """(samples, 2): the person's and the robot's."""

    def rms_error(self, start: float, end: float) -> float:
        """Return the error over this stretch, which is infinite if the run ended before it."""
        if self.times[-1] < end - 2 * STEP * STEPS_PER_SAMPLE:
            return np.inf
        within = (start <= self.times) & (self.times < end)
        return float(np.sqrt(np.mean(self.errors[within] ** 2)))


def best_response(cost: Array | None, robot_gain: Array) -> Array:
    """Return the person's optimal gain against the robot's."""
    if cost is None:
        return np.zeros(2)
    value = linalg.solve_continuous_are(A - B * robot_gain, B, np.diag(cost), np.eye(1))
    return np.asarray(B.T @ value)[0]


def rule_gain(person: Array | None, team: Array, least: Array) -> Array:
    """Return the robot's gain by the rule, for a person whose cost is known."""
    clipped = np.zeros(2) if person is None else np.clip(person, 0, team)
    return np.asarray(nash_gains(np.array([clipped, np.maximum(team - clipped, least)]))[1])


def is_stable(
    person_gain: Array, delay: float, robot_gain: Array, latency: float, integral: float = 0.0
) -> bool:
    """Return whether the loop is stable, by Mikhailov's criterion with the exact delays.

    The characteristic function is of degree two, so its phase must rise by π in all.
    """
    s = 1j * _TESTED_FREQUENCIES
    person = person_gain[0] + person_gain[1] * s + integral / (s + 1 / _INTEGRAL_MEMORY)
    robot = robot_gain[0] + robot_gain[1] * s
    feedback = person * np.exp(-s * delay) + robot * np.exp(-s * latency)
    phase = np.unwrap(np.angle(INERTIA * s**2 + DAMPING * s + feedback))
    return bool(abs(phase[-1] - phase[0] - np.pi) < np.pi / 2)


def play(
    trial: Trial,
    seed: int,
    robot_gain: Callable[[float], Array],
    on_sample: Callable[[Sample], object] = lambda sample: None,
) -> Run:
    """Play by Heun's method. The robot asks for its gain every `ADVICE_PERIOD`, given the time."""
    steps = round(trial.seconds / STEP)
    random = np.random.default_rng(seed)
    reference, probe, motor_noise = _signals(steps + 1, random)
    sensor_noise = random.normal(0, _SENSOR_NOISE, (steps // STEPS_PER_SAMPLE, 4))
    person_lag = round(trial.delay / STEP)
    robot_lag = round(trial.latency / STEP)
    errors = [(0.0, 0.0)] * (steps + 1)
    rows = []

    def torques(k: int) -> tuple[float, float]:
        seen = errors[max(k - person_lag, 0)]
        sensed = errors[max(k - robot_lag, 0)]
        by_person = acts * motor_noise[k] - person[0] * seen[0] - person[1] * seen[1]
        return by_person, -robot[0] * sensed[0] - robot[1] * sensed[1]

    def slope(k: int, angle: float, rate: float) -> tuple[float, float]:
        errors[k] = (angle - reference[k][0], rate - reference[k][1])
        return rate, (sum(torques(k)) + probe[k] - DAMPING * rate) / INERTIA

    angle, rate = reference[0]
    for k in range(steps):
        if k % round(ADVICE_PERIOD / STEP) == 0:
            cost = trial.cost_at(k * STEP)
            acts = cost is not None
            gain = np.ravel(robot_gain(k * STEP))
            robot = gain.tolist()
            person = best_response(cost, gain).tolist()
        first = slope(k, angle, rate)
        if k % STEPS_PER_SAMPLE == 0:
            rows.append((k * STEP, errors[k][0], *torques(k)))
            if abs(errors[k][0]) > _DIVERGED:
                break
            read = np.array([angle, rate, *torques(k)]) + sensor_noise[k // STEPS_PER_SAMPLE]
            inputs = (read[2:3], read[3:])
            stamp = round(k * STEP * 1e9)
            on_sample(Sample(stamp, read[:2], inputs, reference[k], None, [probe[k]]))
        second = slope(k + 1, angle + STEP * first[0], rate + STEP * first[1])
        angle += STEP * (first[0] + second[0]) / 2
        rate += STEP * (first[1] + second[1]) / 2
    table = np.array(rows)
    return Run(times=table[:, 0], errors=table[:, 1], torques=table[:, 2:])


def _signals(
    count: int, random: np.random.Generator
) -> tuple[list[list[float]], list[float], list[float]]:
    """Return the reference's angle and rate, the probe and the motor noise, at each step."""
    times = STEP * np.arange(count)[:, None]
    sizes = 0.3 / np.hypot(1, FREQUENCIES / 1.5)
    phases, probe_phases = random.uniform(0, 2 * np.pi, (2, len(FREQUENCIES)))
    angle = np.sin(FREQUENCIES * times + phases) @ sizes
    rate = np.cos(FREQUENCIES * times + phases) @ (sizes * FREQUENCIES)
    probe = _PROBE * np.sin(1.15 * FREQUENCIES * times + probe_phases).sum(axis=1)
    kept = np.exp(-STEP / 0.01)
    white = _MOTOR_NOISE * np.sqrt(1 - kept**2) * random.standard_normal(count)
    motor_noise = signal.lfilter([1], [1, -kept], white)
    return np.column_stack([angle, rate]).tolist(), probe.tolist(), motor_noise.tolist()
