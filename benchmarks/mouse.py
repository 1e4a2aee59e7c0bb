"""A person who follows a random walk with a mouse, simulated without the product's code.

    y' = u,    u = gain · (r - y)(t - delay) + motor noise

The log holds the cursor y and the target r. Nothing measures u.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import signal

from bayesgame_ros.config import Setup, load_game
from bayesgame_ros.game.sample import Sample
from bayesgame_ros.numerics import NANOSECONDS, Array

GAME = Path(__file__).with_name("mouse.yaml")

_DURATION = 45.0
_SUBSTEPS = 10  # Euler steps per sample.
_WALK = 0.1  # The target's standard deviation after one second.


class MouseTrial(NamedTuple):
    """What differs from one person, mouse and target to the next."""

    gain: float
    """In 1/s."""
    delay: float
    """In seconds, as the times below are."""
    motor_noise: float
    """The standard deviation of an Ornstein-Uhlenbeck process."""
    motor_noise_time: float
    sensor_noise: float
    smoothing: float
    """The time constant of a low-pass on the target. With zero, it is a plain random walk."""
    rate: int
    """Samples per second."""


def draw_trial(seed: int) -> MouseTrial:
    """Return a trial whose loop is stable, with a phase margin of at least 30°."""
    random = np.random.default_rng([seed, 0])
    return MouseTrial(
        gain=random.uniform(1.5, 4.0),
        delay=random.uniform(0.05, 0.26),
        motor_noise=random.choice([0.01, 0.05, 0.15]),
        motor_noise_time=random.choice([0.02, 0.1, 0.3]),
        sensor_noise=random.choice([0.0, 0.0005, 0.002]),
        smoothing=random.choice([0.0, 0.0, 0.2, 0.5]),
        rate=int(random.choice([30, 60, 100, 125])),
    )


def mouse(seed: int) -> tuple[Setup, list[Sample]]:
    """Return the game and the samples of `draw_trial(seed)`."""
    trial = draw_trial(seed)
    random = np.random.default_rng([seed, 1])
    step = 1 / (trial.rate * _SUBSTEPS)
    count = round(_DURATION / step)
    walk = _WALK * np.sqrt(step) * random.standard_normal(count).cumsum()
    target = _low_pass(walk, trial.smoothing, step)
    noise = _low_pass(random.standard_normal(count), trial.motor_noise_time, step)
    noise *= trial.motor_noise / noise.std()

    lag = round(trial.delay / step)
    cursor = np.zeros(count)
    for k in range(lag, count - 1):
        speed = trial.gain * (target[k - lag] - cursor[k - lag]) + noise[k]
        cursor[k + 1] = cursor[k] + step * speed
    cursor += trial.sensor_noise * random.standard_normal(count)

    samples = [
        Sample(round(k * step * NANOSECONDS), cursor[k : k + 1], [None], target[k : k + 1])
        for k in range(0, count, _SUBSTEPS)
    ]
    return load_game(GAME), samples


def _low_pass(values: Array, time_constant: float, step: float) -> Array:
    pole = time_constant / (time_constant + step)
    return np.asarray(signal.lfilter([1 - pole], [1, -pole], values))
