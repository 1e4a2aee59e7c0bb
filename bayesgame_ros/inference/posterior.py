"""What is known about one player, and what follows from it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bayesgame_ros.errors import InputError
from bayesgame_ros.game.model import Game, Role
from bayesgame_ros.game.sample import Sample
from bayesgame_ros.numerics import Array, frozen


class Posterior(NamedTuple):
    """A Gaussian over one player's weights. It is immutable, so any thread may hold it."""

    player: str
    names: tuple[str, ...]
    mean: Array
    covariance: Array
    samples: int = 0
    stamp: int = 0
    """Of the newest sample, in nanoseconds."""

    @property
    def std(self) -> Array:
        return np.sqrt(np.diag(self.covariance))


class Noise(NamedTuple):
    """The noise that an estimator has learned; zero for the paper's update, which learns none."""

    state_std: Array
    """Of each state's sensor."""
    input_std: Array
    """Of each input about its policy with its habits, sample by sample."""
    input_intensity: Array
    """That noise's spectral density at low frequency, in input² s."""


class Estimate(NamedTuple):
    mean: Array
    std: Array


class HabitEstimates(NamedTuple):
    """Each mean is that of the most probable explanation, and each std covers the others too."""

    delay: Estimate
    """In seconds."""
    feedforward: Estimate
    offset: Estimate
    """Both hold one entry per input, as do the arrays below."""
    delay_probability: float
    feedforward_probability: Array
    offset_probability: Array
    """That the habit is there at all."""
    noise_std: Array
    """Of a window's mean input, about the policy with its habits."""
    noise_time: Array
    """Seconds over which that noise stays correlated; zero if it is not slow."""


class Snapshot(NamedTuple):
    """All that a forecast starts from."""

    sample: Sample
    posteriors: tuple[Posterior, ...]
    noise: Noise
    habits: tuple[HabitEstimates, ...] = ()
    limits: Array | None = None
    """[low, high] of each input."""


def no_habits(inputs: int) -> HabitEstimates:
    """Those of a player who is taken to be ideal."""
    zeros = frozen(np.zeros(inputs))
    instant, absent = Estimate(frozen(0), frozen(0)), Estimate(zeros, zeros)
    return HabitEstimates(instant, absent, absent, 0.0, zeros, zeros, zeros, zeros)


def value_function(game: Game, posterior: Posterior, states: ArrayLike) -> Estimate:
    """V at each tracking error: (count, n) -> (count,)."""
    role = game.role(posterior.player)
    return _linear(role.value_features(_rows(game, states)), posterior, role.value)


def state_cost(game: Game, posterior: Posterior, states: ArrayLike) -> Estimate:
    """Q at each tracking error: (count, n) -> (count,)."""
    role = game.role(posterior.player)
    return _linear(role.cost_features(_rows(game, states)), posterior, role.q)


def policy(game: Game, posterior: Posterior, states: ArrayLike) -> Estimate:
    """The input at each tracking error, with R's uncertainty to first order: -> (count, inputs)."""
    role, points = game.role(posterior.player), _rows(game, states)
    inputs = game.policy(role, posterior.mean, points)
    slopes = policy_slopes(game, role, posterior.mean, points)
    return Estimate(inputs, _linear(slopes, posterior, slice(None)).std)


def gain(game: Game, posterior: Posterior) -> Estimate:
    """The matrix K of u = -K x: (inputs, n)."""
    if not game.is_lq:
        raise InputError("only a linear-quadratic game has a gain matrix; ask for its policy")
    inputs = policy(game, posterior, np.eye(game.states))
    return Estimate(-inputs.mean.T, inputs.std.T)


def policy_slopes(game: Game, role: Role, weights: Array, states: Array) -> Array:
    """∂u/∂W, from 2 R u + gᵀ ∇V = 0: (count, inputs, weights)."""
    inputs, free = game.policy(role, weights, states), np.eye(len(weights[role.r]))
    rows = np.zeros((len(states), role.input_size, role.size))
    rows[:, :, role.value] = game.input_gradients(role, states)
    for k, unit in enumerate(free):
        rows[:, :, role.r.start + k] = 2 * inputs @ (role.r_matrix(unit) - role.r_matrix(0 * unit))
    return -0.5 * np.linalg.inv(role.r_matrix(weights[role.r])) @ rows


def _linear(features: Array, posterior: Posterior, part: slice) -> Estimate:
    variance = ((features @ posterior.covariance[part, part]) * features).sum(axis=-1)
    return Estimate(features @ posterior.mean[part], np.sqrt(np.maximum(variance, 0)))


def _rows(game: Game, states: ArrayLike) -> Array:
    points = np.asarray(states, dtype=float)
    if points.ndim > 2 or (points.shape[-1:] != (game.states,) and game.states > 1):
        raise InputError(f"states has shape {points.shape}; give (count, {game.states})")
    return points.reshape(-1, game.states)
