"""A simulated person on a steering wheel, made without the product's solvers or simulator.

    u = clip(-(K e + Ki I)(t - delay) + feedforward · (D r' + J r'') + motor noise)

I is the integral of the angle's error. A robot steers too, at its Nash gain and with no habit.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, signal

from bayesgame_ros.game.sample import Sample
from bayesgame_ros.numerics import Array

INERTIA, DAMPING = 0.0491483, 0.3
A, B = np.array([[0, 1], [0, -DAMPING / INERTIA]]), np.array([[0], [1 / INERTIA]])
COSTS = np.array([[8, 0.15], [12, 0.8]])
FREQUENCIES = np.geomspace(0.4, 7, 10)
STEP, STEPS_PER_SAMPLE = 0.0025, 4


class Person(NamedTuple):
    delay: float = 0.0
    feedforward: float = 0.0
    offset: float = 0.0
    """Of the torque sensor."""
    noise_time: float = 0.01
    limit: float = np.inf
    integral: float = 0.0
    integral_memory: float = 20.0
    """The seconds over which the integral fades."""
    pauses: tuple[tuple[float, float], ...] = ()
    """The seconds from and to which the person's gains are only `share_in_pauses` of K."""
    share_in_pauses: float = 0.0
    """At zero they let go, and their noise and their integral go too."""


class Trials(NamedTuple):
    """Each array is (games, samples, signals), but `costs` is (games, players, weights)."""

    costs: Array
    states: Array
    references: Array
    inputs: Array
    probes: Array

    def samples(self, game: int) -> list[Sample]:
        return [
            Sample(k * 10**7, x, (u[:1], u[1:]), r, None, w)
            for k, (x, r, u, w) in enumerate(zip(*(part[game] for part in self[1:])))
        ]


def nash_gains(costs: Array) -> Array:
    """(players, states), by alternating best responses."""
    gains = np.zeros((2, 2))
    for turn in range(60):
        i, rest = turn % 2, A - B * gains[1 - turn % 2]
        gains[i] = B.T @ linalg.solve_continuous_are(rest, B, np.diag(costs[i]), np.eye(1))
    return gains


def play(person: Person, probe: float, games: int, seconds: float = 60, seed: int = 0) -> Trials:
    """All games at once, by Heun's method. `probe` is the size of each of its ten sines."""
    random, steps = np.random.default_rng(seed), round(seconds / STEP)
    costs = COSTS * np.exp(random.uniform(-0.5, 0.5, (games, 2, 2)))
    human, robot = np.array([nash_gains(each) for each in costs]).transpose(1, 2, 0)
    times, sizes = STEP * np.arange(steps + 1), 0.3 / np.hypot(1, FREQUENCIES / 1.5)

    def sines(frequencies: Array, phasors: Array) -> Array:
        return np.asarray((np.exp(1j * np.outer(times, frequencies)) @ phasors.T).imag)

    phases, probe_phases = np.exp(2j * np.pi * random.random((2, games, 10)))
    angle, rate, acceleration = (
        sines(FREQUENCIES, sizes * phases * (1j * FREQUENCIES) ** order) for order in range(3)
    )
    reference, push = np.stack([angle, rate], 1), sines(1.15 * FREQUENCIES, probe * probe_phases)
    kept = np.exp(-STEP / person.noise_time)
    white = 0.05 * np.sqrt(1 - kept**2) * random.standard_normal((steps + 1, games))
    unprompted = signal.lfilter([1], [1, -kept], white, axis=0)
    unprompted += person.feedforward * (DAMPING * rate + INERTIA * acceleration)
    states, inputs = np.zeros((2, steps + 1, 2, games))
    states[0], lag = reference[0], round(person.delay / STEP)

    integrals = np.zeros((steps + 1, games))
    share = np.ones(steps + 1)
    for start, end in person.pauses:
        share[(start <= times) & (times < end)] = person.share_in_pauses
    unprompted[share == 0] = 0

    def slope(k: int) -> Array:
        seen = max(k - lag, 0)
        feedback = (human * (states[seen] - reference[seen])).sum(axis=0)
        wish = unprompted[k] - share[k] * (feedback + person.integral * integrals[seen])
        inputs[k, 0] = np.clip(wish, -person.limit, person.limit)
        inputs[k, 1] = -(robot * (states[k] - reference[k])).sum(axis=0)
        return np.asarray(A @ states[k] + B * (inputs[k].sum(axis=0) + push[k]))

    for k in range(steps):
        first = slope(k)
        if share[k]:
            growth = states[k, 0] - reference[k, 0] - integrals[k] / person.integral_memory
            integrals[k + 1] = integrals[k] + STEP * growth
        states[k + 1] = states[k] + STEP * first
        states[k + 1] = states[k] + STEP * (first + slope(k + 1)) / 2
    x, r, u, w = (
        part[:steps:STEPS_PER_SAMPLE].transpose(2, 0, 1)
        for part in (states, reference, inputs, push[:, None])
    )
    x = x + random.normal(0, [0.001, 0.01], x.shape)
    u = u + random.normal([person.offset, 0], [0.02, 0.01], u.shape)
    return Trials(costs, x, r.copy(), u, w.copy())
