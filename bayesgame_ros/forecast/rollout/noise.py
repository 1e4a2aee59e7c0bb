"""Splits the noise that the estimator has learned into the processes that a rollout simulates."""

from typing import NamedTuple

import numpy as np

from bayesgame_ros.forecast.options import ForecastOptions
from bayesgame_ros.forecast.rollout.habits import InputHabits
from bayesgame_ros.game.model import Game
from bayesgame_ros.inference.posterior import Noise
from bayesgame_ros.numerics import Array

_TINY = 1e-300  # It keeps 0 / 0 out of the formulas for an input without noise.


class NoiseModel(NamedTuple):
    """White noise that is only seen, and motor noise η that also drives the plant.

    Motor noise is an Ornstein-Uhlenbeck process, held over each substep:

        η[k + 1] = correlation · η[k] + motor_std · √(1 - correlation²) · N(0, 1)
    """

    white_std: Array
    """(states + inputs,): a state's sensor noise, and the part of an input's that is too fast to
    move the plant. A state's also scatters the start of the rollouts."""
    motor_std: Array
    correlation: Array
    """Both are (inputs,)."""


def enabled_noise(noise: Noise, options: ForecastOptions) -> Noise | None:
    """Return the kinds of noise that the options ask for, or None if they ask for neither."""
    if not (options.motor_noise or options.state_noise):
        return None
    if not options.state_noise:
        noise = noise._replace(state_std=np.zeros(len(noise.state_std)))
    if not options.motor_noise:
        noise = noise._replace(input_std=np.zeros(len(noise.input_std)))
    return noise


def model_noise(
    game: Game, noise: Noise | None, habits: InputHabits | None, substep: float
) -> NoiseModel:
    """Return the processes that have each input's learned variance σ² and intensity S.

        correlation = exp(-2 substep σ² / S)
        motor_std² = S / substep · (1 - correlation) / (1 + correlation)

    Where the habits include slow noise, its own size and time take the place of these. What is
    left of σ² is white.
    """
    if noise is None:
        return NoiseModel(
            white_std=np.zeros(game.states + game.inputs),
            motor_std=np.zeros(game.inputs),
            correlation=np.zeros(game.inputs),
        )
    variance = noise.input_std**2
    correlation = np.exp(-2 * substep * variance / np.maximum(noise.input_intensity, _TINY))
    motor_variance = noise.input_intensity / substep * (1 - correlation) / (1 + correlation)
    if habits is not None:
        is_slow = habits.noise_time > 0
        correlation[is_slow] = np.exp(-substep / habits.noise_time[is_slow])
        motor_variance[is_slow] = habits.noise_std[is_slow] ** 2
    motor_variance = np.minimum(motor_variance, variance)
    return NoiseModel(
        white_std=np.concatenate([noise.state_std, np.sqrt(variance - motor_variance)]),
        motor_std=np.sqrt(motor_variance),
        correlation=correlation,
    )


def residual_gain(noise: NoiseModel, habits: InputHabits, inputs: Array, ages: Array) -> Array:
    """Return the share of each newest input's residual that is slow motor noise, and so lasts.

    For a measured input this is the Kalman gain, motor variance / (motor + white variance). A
    reconstructed input has no white part, but its noise has decayed over its age in seconds.
    """
    motor_variance = noise.motor_std**2
    white_variance = noise.white_std[-len(inputs) :] ** 2
    kalman_gain = motor_variance / (motor_variance + white_variance + _TINY)
    decay = np.exp(-ages / np.maximum(habits.noise_time, _TINY))
    gain = np.where(ages > 0, decay, kalman_gain)

    has_slow_noise = (habits.noise_time > 0) & (motor_variance > 0)
    # An input that is at its limit, or is NaN, does not tell what the player asked for.
    is_informative = (habits.limits[:, 0] < inputs) & (inputs < habits.limits[:, 1])
    return np.where(has_slow_noise & is_informative, gain, 0.0)
