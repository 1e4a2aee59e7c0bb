"""Draws the other players' feedback laws, and the partner's cost, from the posterior."""

from typing import NamedTuple

import numpy as np

from bayesgame_ros.advice.options import AdviceOptions
from bayesgame_ros.advice.rule import cost_matrices
from bayesgame_ros.advice.stability import Laws
from bayesgame_ros.game.bases import Quadratic
from bayesgame_ros.game.habits import LONGEST_DELAY
from bayesgame_ros.game.model import Game, Role
from bayesgame_ros.inference.posterior import HabitEstimate, Posterior, Snapshot, no_habits
from bayesgame_ros.numerics import TINY, Array, Mask, covariance_root


class Draws(NamedTuple):
    """Players as the posterior thinks that they may be."""

    laws: Laws
    """The robot's gains are zero here, and its delay is its latency."""
    partner_q: Array
    """(draws, states, states)."""
    partner_r_inverse: Array
    """(draws, the partner's inputs, the partner's inputs)."""

    def take(self, draws: slice | Mask) -> "Draws":
        """Return some of the draws."""
        return Draws(self.laws.take(draws), self.partner_q[draws], self.partner_r_inverse[draws])

    def mean(self) -> "Draws":
        """Return the one draw that is the mean of these."""
        q = self.partner_q.mean(axis=0)
        r_inverse = np.linalg.inv(np.linalg.inv(self.partner_r_inverse).mean(axis=0))
        return Draws(self.laws.mean(), q[None], r_inverse[None])


def draw_players(
    game: Game, options: AdviceOptions, snapshot: Snapshot, count: int, random: np.random.Generator
) -> Draws:
    """Return draws of every player but the robot. Habits are drawn independently of the gains."""
    gains = np.zeros((count, game.inputs, game.states + game.inputs))
    delays = np.full((count, game.inputs), options.latency)
    habits = snapshot.habits or [no_habits(role.input_size) for role in game.roles]
    for role, posterior, own in zip(game.roles, snapshot.posteriors, habits):
        if role.name == options.robot:
            continue
        weights = _draw_weights(posterior, count, random)
        q, r = cost_matrices(game, role, weights)
        r_inverse = np.asarray(np.linalg.inv(r), dtype=float)
        if role.name == options.partner:
            partner_cost = (q, r_inverse)
        inputs = np.arange(game.inputs)[role.inputs]
        gains[:, role.inputs, : game.states] = _gains(game, role, weights, r_inverse)
        gains[:, inputs, game.states + inputs] = _draw_habit(own.of("integral"), count, random)
        delay = _draw_habit(own.of("delay"), count, random)
        delays[:, role.inputs] = np.minimum(delay, LONGEST_DELAY)
    return Draws(Laws(gains, delays), *partner_cost)


def _draw_weights(posterior: Posterior, count: int, random: np.random.Generator) -> Array:
    normals = random.standard_normal((count, len(posterior.mean)))
    return np.asarray(posterior.mean + normals @ covariance_root(posterior.covariance).T)


def _gains(game: Game, role: Role, weights: Array, r_inverse: Array) -> Array:
    """Return K = R⁻¹ Bᵀ P for each row of weights: (count, inputs, states)."""
    assert game.matrices
    _, b = game.matrices
    p = Quadratic().matrix(weights[:, role.value], game.states)
    return np.asarray(r_inverse @ b[:, role.inputs].T @ p)


def _draw_habit(habit: HabitEstimate, count: int, random: np.random.Generator) -> Array:
    """Return draws of a delay or of integral gains, which keep their sign: (count, entries).

    Where the most probable model lacks the habit, its deviation is all due to the other models. It
    is then drawn only with their probability, but so much larger.
    """
    mean = np.atleast_1d(habit.mean)
    probability = np.where(mean == 0, habit.probability, 1.0)
    std = habit.std / np.sqrt(np.maximum(probability, TINY))
    sizes = np.abs(mean + std * random.standard_normal((count, len(mean))))
    is_present = random.random((count, len(mean))) < probability
    return np.asarray(np.where(mean < 0, -sizes, sizes) * is_present)
