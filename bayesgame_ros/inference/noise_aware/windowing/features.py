"""The features ψ(e) that policies are regressed on.

The candidates are e itself and, unless the game is LQ, each g_iᵀ ∇φ_V and f. They thus span every
policy that the bases allow. ψ is an orthonormal selection of them, whose first entries span e.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayesgame_ros._jit import lean
from bayesgame_ros.game.compiled import layout as at
from bayesgame_ros.game.compiled.layout import Layout, load_state, run_kernel
from bayesgame_ros.game.model import Game
from bayesgame_ros.inference.posterior import policy_slopes
from bayesgame_ros.inference.priors import Prior
from bayesgame_ros.numerics import Array, is_positive_definite

_NEW = 1e-3  # A candidate is kept if this share of it lies outside the span of those before it.
_WIDER = 3.0  # The policies' prior is this much wider than the weights' implies, to count it once.
_PRECISION = 1e-7  # Relative to its size, no output is known better than sums of squares allow.


class Features(NamedTuple):
    projection: Array
    """(features, candidates): makes ψ from the candidates."""
    at_points: Array
    """ψ at the collocation points."""
    prior_mean: Array
    prior_std: Array
    """Of θ in y = θᵀ ψ, as (outputs, features). The outputs are the inputs, and then any d."""
    least_variance: Array


def choose_features(game: Game, priors: Sequence[Prior], outputs: int) -> Features:
    raw = _candidates(game, game.nested_points)
    projection = np.eye(game.states) if game.is_lq else _orthonormalise(raw)
    at_points = raw @ projection.T
    mean, std = _policy_prior(game, priors, at_points, outputs)
    least = (_PRECISION * std.max(axis=1) * np.abs(at_points).mean()) ** 2
    return Features(np.ascontiguousarray(projection), at_points, mean, std, least)


@lean
def evaluate_candidates(layout: Layout, error: Array, candidates: Array) -> None:
    n, work = layout.states, layout.work
    candidates.fill(0.0)
    for j in range(n):
        candidates[j] = error[j]
    if len(candidates) == n:
        return
    load_state(layout, error)
    start = n
    for i in range(len(layout.players)):
        player = layout.players[i]
        run_kernel(player[at.GRADIENT_KERNEL], work, player[at.GRADIENT_ROW], n, 1)
        for entry in range(player[at.FIRST_ENTRY], player[at.END_ENTRY]):
            feature, j = layout.entries[entry, 0], layout.entries[entry, 1]
            slope = work[player[at.GRADIENT_ROW] + entry - player[at.FIRST_ENTRY], 0]
            for a in range(player[at.INPUTS]):
                g = work[2 * n + j * layout.inputs + player[at.FIRST_INPUT] + a, 0]
                candidates[start + a * player[at.VALUES] + feature] += g * slope
        start += player[at.INPUTS] * player[at.VALUES]
    for j in range(n):
        candidates[start + j] = work[n + j, 0]


def _candidates(game: Game, errors: Array) -> Array:
    """The same at many errors."""
    if game.is_lq:
        return errors
    pushes = [game.input_gradients(role, errors).reshape(len(errors), -1) for role in game.roles]
    return np.hstack([errors, *pushes, game.drift_and_input(errors)[0]])


def _orthonormalise(raw: Array) -> Array:
    """Gram-Schmidt over the points, in order, leaving out candidates that add nothing new."""
    (points, size), rank = raw.shape, 0
    rows = np.hstack([raw.T, np.eye(size)])  # Each one's values, and how it is made.
    for candidate in range(size):
        row, kept = rows[candidate].copy(), rows[:rank]
        length = np.linalg.norm(row[:points])
        for _ in range(2):
            row -= (kept[:, :points] @ row[:points]) @ kept
        if (rest := np.linalg.norm(row[:points])) > _NEW * length:
            rows[rank], rank = row / rest, rank + 1
    return np.asarray(rows[:rank, points:] * math.sqrt(points))


def _policy_prior(
    game: Game, priors: Sequence[Prior], features: Array, outputs: int
) -> tuple[Array, Array]:
    fit = np.linalg.pinv(features)
    mean, std = np.zeros((2, outputs, features.shape[1]))
    for role, prior in zip(game.roles, priors):
        weights = np.array(prior.mean, dtype=float)
        if not is_positive_definite(role.r_matrix(weights[role.r])):
            weights[role.r] = role.r_weights(role.player.r00 * np.eye(role.input_size))
        mean[role.inputs] = (fit @ game.policy(role, weights, game.nested_points)).T
        slopes = np.tensordot(fit, policy_slopes(game, role, weights, game.nested_points), 1)
        std[role.inputs] = _WIDER * np.sqrt(((slopes @ prior.covariance) * slopes).sum(axis=2)).T
    if outputs > game.inputs:  # The model may miss as much as the whole motion.
        f, g = game.drift_and_input(game.nested_points)
        reach = np.abs(features) @ np.hypot(mean, std)[: game.inputs].T
        motion = np.abs(f) + (np.abs(g) @ reach[:, :, None])[:, :, 0]
        std[game.inputs :] = np.outer(motion.mean(axis=0), 1 / np.abs(features).mean(axis=0))
    # A gain that no cost would produce must still be free to show.
    return mean, np.hypot(std, 0.1 * std.max(axis=1, keepdims=True) + 1e-6 * std.max())
