"""The default method: average windows, learn the policies, then invert them for the costs."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from bayesgame_ros.game.model import Game
from bayesgame_ros.inference.equations import new_equations
from bayesgame_ros.inference.inversion import invert, new_solution
from bayesgame_ros.inference.method import CHANGED, Fit
from bayesgame_ros.inference.motion import Motion
from bayesgame_ros.inference.policies import (
    PLAIN,
    SMOOTHED,
    PolicyModel,
    find_trust,
    learn,
    new_policies,
)
from bayesgame_ros.inference.posterior import Noise, policy_slopes
from bayesgame_ros.inference.priors import Prior
from bayesgame_ros.inference.windows import candidates, new_windows, observe
from bayesgame_ros.numerics import Array, bind, is_positive_definite

_BUDGET = 4e7  # Multiplications in one Gauss-Newton step, over all players, per window.
_COARSE = 0.25  # Bases that miss the equations by more than this do not describe the player.
_EVIDENCE = 40  # Windows before the fit is judged.


class NoiseAware:
    """See docs/estimator.md. The posterior is solved anew whenever a window closes."""

    def __init__(
        self, game: Game, priors: Sequence[Prior], motion: Motion, window: float, memory: float
    ) -> None:
        self._game = game
        outputs = game.inputs + (game.states if motion.settings["keeps_d"][0] else 0)
        raw = candidates(game, game.nested_points)
        projection = np.eye(game.states) if game.is_lq else _orthonormalise(raw)
        features = raw @ projection.T
        self._model = _policy_model(game, priors, projection, features, outputs)
        self._windows = new_windows(game.states, raw.shape[1], outputs, window)
        self._observe = bind(observe, game.layout(), motion, self._windows)
        self._policies = new_policies(self._model, game.states, memory)
        self._equations = [
            new_equations(game, role, prior, features, outputs)
            for role, prior in zip(game.roles, priors)
        ]
        self._solutions = [new_solution(prior, self._model.mean, game.is_lq) for prior in priors]
        rows = len(game.nested_points) * (2 if game.is_lq else 1 + game.inputs)
        work = sum(rows * (self._model.mean.size + role.size) ** 2 for role in game.roles)
        self._windows_per_solve = math.ceil(work / _BUDGET)
        self._features, self._trust = features, np.ones(len(features))
        self._unsolved = np.zeros(1, dtype=np.int64)

    def update(self, dt: float) -> int:
        status = self._observe(dt)
        if status < CHANGED:
            return status
        policies = self._policies
        self._unsolved[0] += learn(self._model, policies, self._windows)
        if self._unsolved[0] < self._windows_per_solve:
            return status - CHANGED
        self._unsolved[0] = 0
        if not self._game.is_lq:  # Bases that approximate say little where there are no data.
            find_trust(policies, self._features, self._trust)
        for equations, solution in zip(self._equations, self._solutions):
            invert(equations, policies.theta, policies.information, self._trust, solution)
        return status

    @property
    def spikes(self) -> int:
        return int(self._windows.clock["spikes"][0])

    def gaussian(self, player: int) -> tuple[Array, Array]:
        solution = self._solutions[player]
        return solution.mean.copy(), solution.covariance.copy()

    def noise(self) -> Noise:
        n, m, levels = self._game.states, self._game.inputs, self._windows.levels
        intensity = self._policies.variances[3, :m] * self._windows.clock["duration"][0]
        return Noise(levels[0, :n].copy(), np.sqrt(levels[2, n : n + m]), intensity)

    def fit(self, player: int) -> Fit:
        policies, result = self._policies, self._solutions[player].result[0]
        if policies.clock["windows"][0] < _EVIDENCE:
            return Fit()
        own = self._game.roles[player].inputs
        plain, slow = policies.variances[[PLAIN, SMOOTHED], own]
        signal = np.diag(policies.squares[PLAIN])[len(policies.instrument) :][own].sum()
        systematic = plain[slow > 2.5 * plain].sum() * policies.clock["count"][0]
        bent = result["distance"] if result["surprise"] > 2 else 0.0
        missed = min(result["miss"], 1.0) if result["miss"] > _COARSE else 0.0
        return Fit(float(min(1.0, systematic / max(signal, 1e-300))), float(max(bent, missed)))

    def memory(self) -> dict[str, np.ndarray]:
        parts: dict[str, Any] = {"windows": self._windows, "policies": self._policies}
        parts |= {f"player{i}": solution for i, solution in enumerate(self._solutions)}
        return {"unsolved": self._unsolved} | {
            f"{part}.{name}": array
            for part, arrays in parts.items()
            for name, array in arrays._asdict().items()
        }


def _orthonormalise(raw: Array) -> Array:
    """Gram-Schmidt over the points, in order, leaving out candidates that add nothing new."""
    rows: list[Array] = []
    for row in np.eye(raw.shape[1]):
        size = np.linalg.norm(raw @ row)
        for _ in range(2 if rows else 0):
            kept = np.array(rows)
            row = row - (kept @ (raw.T @ (raw @ row))) @ kept
        if (rest := np.linalg.norm(raw @ row)) > 1e-3 * size:
            rows.append(row / rest)
    return np.array(rows) * math.sqrt(len(raw))


def _policy_model(
    game: Game, priors: Sequence[Prior], projection: Array, features: Array, outputs: int
) -> PolicyModel:
    """A prior on Θ that is wider than the one which the priors on the weights imply."""
    fit = np.linalg.pinv(features)
    mean, std = np.zeros((2, outputs, features.shape[1]))
    for role, prior in zip(game.roles, priors):
        weights = np.array(prior.mean, dtype=float)
        if not is_positive_definite(role.r_matrix(weights[role.r])):
            weights[role.r] = role.r_weights(role.player.r00 * np.eye(role.input_size))
        mean[role.inputs] = (fit @ game.policy(role, weights, game.nested_points)).T
        slopes = np.tensordot(fit, policy_slopes(game, role, weights, game.nested_points), 1)
        std[role.inputs] = 3 * np.sqrt(((slopes @ prior.covariance) * slopes).sum(axis=2)).T
    if outputs > game.inputs:  # The model may miss as much as the whole motion.
        f, g = game.drift_and_input(game.nested_points)
        reach = np.abs(features) @ np.hypot(mean, std)[: game.inputs].T
        motion = np.abs(f) + (np.abs(g) @ reach[:, :, None])[:, :, 0]
        std[game.inputs :] = np.outer(motion.mean(axis=0), 1 / np.abs(features).mean(axis=0))
    std = np.hypot(std, 0.1 * std.max(axis=1, keepdims=True) + 1e-6 * std.max())
    least = (1e-7 * std.max(axis=1) * np.abs(features).mean()) ** 2
    return PolicyModel(np.ascontiguousarray(projection), mean, std**-2, least)
