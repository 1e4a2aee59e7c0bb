"""The paper's method: one Gaussian regression step on the HJB and feedback rows of each sample."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayesgame_ros._jit import bind, lean
from bayesgame_ros.game.compiled import layout as at
from bayesgame_ros.game.compiled.layout import Layout, load_state, model_derivative, run_kernel
from bayesgame_ros.game.model import Game
from bayesgame_ros.inference.method import CHANGED, Misfit
from bayesgame_ros.inference.motion import NO_DERIVATIVE, NOT_FINITE, Motion, prepare
from bayesgame_ros.inference.posterior import HabitEstimates, Noise, no_habits
from bayesgame_ros.inference.priors import Prior
from bayesgame_ros.numerics import Array, dot

TOTALS = ("count", "squares", "target_squares", "normalised_squares")


class _Arrays(NamedTuple):
    """One entry per player along the first axis, padded to the largest player."""

    r00: Array
    noise_root: Array
    rows: Array
    """[Φ, y] of the newest sample."""
    mean: Array
    root: Array
    """C, with covariance = Cᵀ C."""
    totals: Array
    """Sums over the feedback rows: count, squared innovation and target, and the normalised one."""
    scratch: Array


class ConjugateUpdate:
    """y = Φ W + η with η ~ N(0, Σ), where Σ is given and Φ is taken as exact."""

    def __init__(
        self, game: Game, priors: Sequence[Prior], motion: Motion, noise: Sequence[Array]
    ) -> None:
        self._game = game
        players, size = len(game.roles), max(role.size for role in game.roles)
        rows = 1 + max(role.input_size for role in game.roles)
        self._arrays = arrays = _Arrays(
            np.array([role.player.r00 for role in game.roles], dtype=float),
            np.zeros((players, rows, rows)),
            np.zeros((players, rows, size + 1)),
            np.zeros((players, size)),
            np.zeros((players, size, size)),
            np.zeros((players, 4)),
            np.zeros((2, max(size, game.states))),
        )
        for i, (role, prior, sigma) in enumerate(zip(game.roles, priors, noise)):
            arrays.noise_root[i, : len(sigma), : len(sigma)] = np.linalg.cholesky(sigma)
            arrays.mean[i, : role.size] = prior.mean
            arrays.root[i, : role.size, : role.size] = np.linalg.cholesky(prior.covariance).T
        self._gaussians = [
            (arrays.mean[i, : role.size], arrays.root[i, : role.size, : role.size])
            for i, role in enumerate(game.roles)
        ]
        self._step = bind(_update, game.layout(), motion, arrays, then=(0.0,))

    def update(self, dt: float) -> int:
        return int(self._step(dt))

    def gaussian(self, player: int) -> tuple[Array, Array]:
        mean, root = self._gaussians[player]
        return mean.copy(), root.T.dot(root)

    def noise(self) -> Noise:
        return Noise(np.zeros(self._game.states), *np.zeros((2, self._game.inputs)))

    def fit(self, player: int) -> Misfit:
        count, innovation, signal, normalised = self._arrays.totals[player]
        surprised = count >= 100 and normalised > 4 * count
        return Misfit(math.sqrt(min(1.0, innovation / max(signal, 1e-300))) if surprised else 0.0)

    def habits(self, player: int) -> HabitEstimates:
        return no_habits(self._game.roles[player].input_size)

    def memory(self) -> dict[str, np.ndarray]:
        arrays = self._arrays
        sums = {f"innovations.{name}": arrays.totals[:, k] for k, name in enumerate(TOTALS)}
        return {"weights.mean": arrays.mean, "weights.covariance_root": arrays.root} | sums


def regressor(game: Game, player: int, error: Array, inputs: Array) -> tuple[Array, Array]:
    """Φ and y of one player at one sample, with ẋ from the model. `inputs` holds all players'."""
    layout, role = game.layout(), game.roles[player]
    rows, derivative = np.zeros((1 + role.input_size, role.size + 1)), np.zeros(game.states)
    point = np.concatenate([error, inputs, derivative])
    _find_derivative(layout, point, derivative)
    _fill_rows(layout, player, float(role.player.r00), point, derivative, rows)
    return rows[:, :-1], rows[:, -1]


@lean
def _update(layout: Layout, motion: Motion, arrays: _Arrays, dt: float) -> int:
    status = prepare(layout, motion, dt)
    if status >= NO_DERIVATIVE:
        return status
    derivative = arrays.scratch[0]
    _find_derivative(layout, motion.point, derivative)
    for i in range(len(layout.players)):
        if not _fill_rows(layout, i, arrays.r00[i], motion.point, derivative, arrays.rows[i]):
            return NOT_FINITE
    for i in range(len(layout.players)):
        size, rows, noise = layout.players[i, at.WEIGHTS], arrays.rows[i], arrays.noise_root[i]
        for k in range(1 + layout.players[i, at.INPUTS]):
            for w in range(size + 1):  # With Σ = L Lᵀ, the rows L⁻¹ [Φ, y] have unit noise.
                for earlier in range(k):
                    rows[k, w] -= noise[k, earlier] * rows[earlier, w]
                rows[k, w] /= noise[k, k]
            innovation, variance = _condition_on(
                arrays.mean[i], arrays.root[i], rows[k, :size], rows[k, size], arrays.scratch
            )
            if k == 1:
                arrays.totals[i, 0] += 1
                arrays.totals[i, 1] += innovation**2
                arrays.totals[i, 2] += rows[k, size] ** 2
                arrays.totals[i, 3] += innovation**2 / variance
    return status + CHANGED


@lean
def _find_derivative(layout: Layout, point: Array, derivative: Array) -> None:
    """ẋ = f + g u + d."""
    n, inputs = layout.states, layout.inputs
    load_state(layout, point)
    for j in range(n):
        modelled = model_derivative(layout.work, n, point[n : n + inputs], j)
        derivative[j] = modelled + point[n + inputs + j]


@lean
def _fill_rows(
    layout: Layout, i: int, r00: float, point: Array, derivative: Array, rows: Array
) -> bool:
    """Write [Φ, y] of player i at the loaded state. False if any of it is not finite.

    HJB row:        W_Vᵀ ∇φ_V ẋ + W_Qᵀ φ_Q + uᵀ R u = 0
    Feedback rows:  gᵀ ∇φ_Vᵀ W_V + 2 R u = 0
    The terms in R[0,0], which is known, move to the other side as y.
    """
    n, work, player = layout.states, layout.work, layout.players[i]
    size, m, first = player[at.WEIGHTS], player[at.INPUTS], player[at.FIRST_INPUT]
    run_kernel(player[at.GRADIENT_KERNEL], work, player[at.GRADIENT_ROW], n, 1)
    run_kernel(player[at.COST_KERNEL], work, player[at.COST_ROW], n, 1)
    rows.fill(0.0)
    for entry in range(player[at.FIRST_ENTRY], player[at.END_ENTRY]):
        feature, j = layout.entries[entry, 0], layout.entries[entry, 1]
        slope = work[player[at.GRADIENT_ROW] + entry - player[at.FIRST_ENTRY], 0]
        rows[0, feature] += slope * derivative[j]
        for a in range(m):
            rows[1 + a, feature] += slope * work[2 * n + j * layout.inputs + first + a, 0]
    for k in range(player[at.COSTS]):
        rows[0, player[at.VALUES] + k] = work[player[at.COST_ROW] + k, 0]
    u, column = point[n + first :], player[at.VALUES] + player[at.COSTS]
    rows[0, size], rows[1, size] = -r00 * u[0] ** 2, -2 * r00 * u[0]
    for a in range(m):
        for b in range(max(a, 1), m if player[at.FULL_R] else a + 1):
            rows[0, column] = u[a] * u[b] * (1 if a == b else 2)
            rows[1 + a, column], rows[1 + b, column] = 2 * u[b], 2 * u[a]
            column += 1
    total = 0.0
    for k in range(1 + m):
        total += dot(rows[k], rows[k])
    return total < 1e200


@lean
def _condition_on(
    mean: Array, root: Array, row: Array, target: float, scratch: Array
) -> tuple[float, float]:
    """Potter's update for y = φᵀ W + N(0, 1). Returns the innovation and its variance s.

    With v = C φ and s = vᵀ v + 1:  m += Cᵀ v (y - φᵀ m) / s,  C -= v vᵀ C / (s + √s).
    C stays invertible, so the covariance Cᵀ C stays positive definite.
    """
    size, v, gain = len(row), scratch[0], scratch[1]
    gain.fill(0.0)
    variance = 1.0
    for a in range(size):
        v[a] = along = dot(row, root[a])
        variance += along**2
        for b in range(size):
            gain[b] += along * root[a, b]
    innovation, shrink = target - dot(row, mean), 1 / (variance + math.sqrt(variance))
    for a in range(size):
        mean[a] += gain[a] * innovation / variance
        along = shrink * v[a]
        for b in range(size):
            root[a, b] -= along * gain[b]
    return innovation, variance
