"""Forward solvers: from the players' costs to their feedback Nash equilibrium."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from bayesgame_ros.errors import InputError
from bayesgame_ros.game.bases import Quadratic
from bayesgame_ros.game.model import Cost, Game
from bayesgame_ros.numerics import Array


class NoEquilibriumError(InputError):
    """The solver found no stabilising equilibrium."""

    def __init__(self) -> None:
        super().__init__(
            "no stabilising Nash equilibrium was found; check that the players can stabilise the "
            "system together, and that each Q and R is positive"
        )


class Equilibrium(NamedTuple):
    weights: tuple[Array, ...]
    """Each player's weights, in the order of a posterior."""
    residual: float
    """The HJB equations' RMS error at the collocation points, relative to the running cost."""


def solve_riccati(
    a: Array,
    b: Sequence[Array],
    q: Sequence[Array],
    r: Sequence[Array],
    start: Sequence[Array] | None = None,
) -> tuple[list[Array], list[Array]]:
    """Each player's P and gain K, with u = -K x, from the coupled Riccati equations

        Fᵀ P_i + P_i F + Q_i + K_iᵀ R_i K_i = 0,   K_i = R_i⁻¹ B_iᵀ P_i,   F = A - Σ B_j K_j.

    Lyapunov iterations run from the gains `start`, or from those of the players as one team.
    """
    try:
        reach = [np.linalg.solve(r_i, b_i.T) for r_i, b_i in zip(r, b)]
        if start is None:
            total = sum(q) + 1e-9 * np.eye(len(a))
            team = linalg.solve_continuous_are(a, np.hstack(b), total, linalg.block_diag(*r))
            start = [reach_i @ team for reach_i in reach]
        gains = list(start)
        for iteration in range(2000):
            closed = a - np.hstack(b) @ np.vstack(gains)
            triangle, rotation = linalg.schur(closed, check_finite=False)
            values = []
            for q_i, r_i, k_i in zip(q, r, gains):
                source = rotation.T @ (q_i + k_i.T @ r_i @ k_i) @ rotation
                solution, scale, _ = linalg.lapack.dtrsyl(triangle, triangle, -source, trana="T")
                values.append(rotation @ (solution + solution.T) @ rotation.T / (2 * scale))
            steps = [reach_i @ p_i - k_i for reach_i, p_i, k_i in zip(reach, values, gains)]
            damping = 1.0 if iteration < 100 else 0.3
            gains = [k_i + damping * step for k_i, step in zip(gains, steps)]
            change = np.abs(np.vstack(steps)).max() / max(np.abs(np.vstack(gains)).max(), 1e-30)
            if change < 1e-11 and np.diag(triangle).max() < 0:
                return values, gains
            if not change >= 1e-11:
                break
    except (np.linalg.LinAlgError, ValueError):
        pass
    raise NoEquilibriumError


def solve_game(game: Game, costs: Sequence[Cost]) -> Equilibrium:
    """The equilibrium in the players' bases: exact for an LQ game, else by collocation."""
    return Solver(game).solve(costs)


class Solver:
    """Solves one game for many costs."""

    def __init__(self, game: Game) -> None:
        self._game = game
        points = game.points
        f, g = game.drift_and_input(points)
        gradients = [role.value_gradients(points) for role in game.roles]
        self._drift = [np.einsum("kpn,kn->kp", gradient, f) for gradient in gradients]
        self._push = [gradient @ g for gradient in gradients]
        self._cost_features = [role.cost_features(points) for role in game.roles]
        self._ends = np.cumsum([role.value.stop for role in game.roles])

    def solve(self, costs: Sequence[Cost], near: Equilibrium | None = None) -> Equilibrium:
        """`near`, the equilibrium of similar costs, saves time and picks the same branch."""
        game = self._game
        if game.is_lq:
            values = self._linearised(costs, near)
            weights = np.concatenate([Quadratic().weights(value) for value in values])
        else:
            weights = self._collocate(costs, near)
        residual, _, running = self._hjb(weights, costs)
        parts = np.split(weights, self._ends[:-1])
        return Equilibrium(
            tuple(role.weights(part, cost) for role, part, cost in zip(game.roles, parts, costs)),
            float(np.sqrt(np.mean((residual / np.maximum(running, 1e-12)) ** 2))),
        )

    def _linearised(self, costs: Sequence[Cost], near: Equilibrium | None) -> list[Array]:
        """Each P of the LQ game that matches this one at the origin."""
        game, n = self._game, self._game.states
        steps = np.ptp(game.domain, axis=1) * (0.5 if game.is_lq else 1e-4)
        unit = np.diag(steps)
        ahead, behind = game.drift_and_input(unit)[0], game.drift_and_input(-unit)[0]
        g = game.drift_and_input(np.zeros((1, n)))[1][0]
        sums, differences = ((unit[:, None] + sign * unit).reshape(-1, n) for sign in (1, -1))
        curvatures = [
            (role.cost_features(sums) - role.cost_features(differences)) @ cost.q
            for role, cost in zip(game.roles, costs)
        ]
        q = [each.reshape(n, n) / (4 * np.outer(steps, steps)) for each in curvatures]
        start = None
        if near is not None:
            start = [-game.policy(*pair, np.eye(n)).T for pair in zip(game.roles, near.weights)]
        return solve_riccati(
            (ahead - behind).T / (2 * steps),
            [g[:, role.inputs] for role in game.roles],
            [(each + each.T) / 2 for each in q],
            [cost.r for cost in costs],
            start,
        )[0]

    def _collocate(self, costs: Sequence[Cost], near: Equilibrium | None) -> Array:
        """Gauss-Newton on the HJB residuals, each relative to the running cost at the start."""
        game, points = self._game, self._game.points
        if near is None:
            starts = []
            for role, value in zip(game.roles, self._linearised(costs, None)):
                gradients = role.value_gradients(points).transpose(0, 2, 1)
                target = (2 * points @ value).ravel()
                starts.append(linalg.lstsq(gradients.reshape(len(target), -1), target)[0])
        else:
            starts = [weights[role.value] for role, weights in zip(game.roles, near.weights)]
        weights = np.concatenate(starts)
        scale = np.abs(
            np.concatenate([phi @ cost.q for phi, cost in zip(self._cost_features, costs)])
        )
        scale = scale + 0.01 * scale.mean()
        residual, jacobian, _ = self._hjb(weights, costs)
        error = np.linalg.norm(residual / scale)
        for _ in range(60):
            system = jacobian / scale[:, None], -residual / scale
            step = linalg.lstsq(*system, lapack_driver="gelsy", check_finite=False)[0]
            for length in 0.5 ** np.arange(12):
                residual, jacobian, _ = self._hjb(weights + length * step, costs)
                trial = np.linalg.norm(residual / scale)
                if trial < error:
                    break
            else:
                break
            weights, progress, error = weights + length * step, 1 - trial / error, trial
            if progress < 1e-3:
                break
        if not np.isfinite(error):
            raise NoEquilibriumError
        return weights

    def _hjb(self, weights: Array, costs: Sequence[Cost]) -> tuple[Array, Array, Array]:
        """Each player's Q + uᵀ R u + ∇Vᵀ (f + g u) at each point; its Jacobian; Q + uᵀ R u."""
        roles = self._game.roles
        values = np.split(weights, self._ends[:-1])
        slopes = [  # ∂u_i/∂W_i, of shape (points, features, inputs).
            -0.5 * push[:, :, role.inputs] @ np.linalg.inv(cost.r)
            for role, push, cost in zip(roles, self._push, costs)
        ]
        inputs = np.hstack([value @ slope for value, slope in zip(values, slopes)])
        residuals, blocks, running = [], [], []
        for i, (role, cost) in enumerate(zip(roles, costs)):
            own = inputs[:, role.inputs]
            flow = self._drift[i] + (self._push[i] @ inputs[:, :, None])[:, :, 0]
            running.append(self._cost_features[i] @ cost.q + ((own @ cost.r) * own).sum(axis=1))
            residuals.append(running[-1] + flow @ values[i])
            pull = (values[i] @ self._push[i])[:, :, None]
            row = [(slope @ pull[:, other.inputs])[:, :, 0] for other, slope in zip(roles, slopes)]
            row[i] = flow  # The player's own input is optimal, so its change has no effect.
            blocks.append(np.hstack(row))
        return np.concatenate(residuals), np.vstack(blocks), np.concatenate(running)
