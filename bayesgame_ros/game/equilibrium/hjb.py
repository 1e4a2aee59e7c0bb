"""The coupled Hamilton-Jacobi-Bellman equations at the collocation points, and their solution.

    H_i = Q_i(x) + u_iᵀ R_i u_i + ∇V_iᵀ (f + Σ g_j u_j) = 0,    u_j = -½ R_j⁻¹ g_jᵀ ∇V_j.

The costs are given. The unknowns are the value weights: W_V of all players, one after the other.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from bayesgame_ros.game.equilibrium.riccati import NoEquilibriumError
from bayesgame_ros.game.model import Game
from bayesgame_ros.game.player import Cost
from bayesgame_ros.game.sample import consecutive_slices
from bayesgame_ros.numerics import Array

_MAX_ITERATIONS = 60  # Gauss-Newton takes far fewer, unless there is no solution nearby.
_STEP_LENGTHS = 0.5 ** np.arange(12)  # The line search halves the step until the residual falls.
_LEAST_PROGRESS = 1e-3  # If the residual falls by a smaller share, the basis can do no better.
_SCALE_FLOOR = 0.01  # This share of the mean Q keeps points near the origin from dominating.


class Residuals(NamedTuple):
    """The equations at some value weights. Each player has one row per collocation point."""

    hamiltonian: Array
    """(rows,): H_i, which is zero at an equilibrium."""
    jacobian: Array
    """(rows, value weights)."""
    running_cost: Array
    """(rows,): Q_i + u_iᵀ R_i u_i."""


class HjbEquations:
    """One game's equations, with all that does not depend on the costs worked out once."""

    def __init__(self, game: Game) -> None:
        self._roles = game.roles
        self.value_slices = consecutive_slices(*(role.value.stop for role in game.roles))
        """Each player's part of the value weights."""
        f, g = game.drift_and_input(game.points)
        gradients = [role.value_gradients(game.points) for role in game.roles]
        # For each player, ∇φ_V f is (points, features), and ∇φ_V g is (points, features, inputs).
        self._along_drift = [np.einsum("kpn,kn->kp", gradient, f) for gradient in gradients]
        self._along_inputs = [gradient @ g for gradient in gradients]
        self._cost_features = [role.cost_features(game.points) for role in game.roles]

    def solve(self, costs: Sequence[Cost], start: Array) -> Array:
        """Return the value weights that minimise Σ (H_i / Q_i)², by damped Gauss-Newton steps."""
        scale = np.abs(np.concatenate(self._state_costs(costs)))
        scale = scale + _SCALE_FLOOR * scale.mean()
        weights = start
        residuals = self.evaluate(weights, costs)
        norm = np.linalg.norm(residuals.hamiltonian / scale)
        for _ in range(_MAX_ITERATIONS):
            step = _gauss_newton_step(residuals, scale)
            for length in _STEP_LENGTHS:
                trial = weights + length * step
                residuals = self.evaluate(trial, costs)
                trial_norm = np.linalg.norm(residuals.hamiltonian / scale)
                if trial_norm < norm:
                    break
            if not trial_norm < norm:
                break
            progress = 1 - trial_norm / norm
            weights = trial
            norm = trial_norm
            if progress < _LEAST_PROGRESS:
                break
        if not np.isfinite(norm):
            raise NoEquilibriumError
        return weights

    def evaluate(self, weights: Array, costs: Sequence[Cost]) -> Residuals:
        """Return all players' equations at these value weights."""
        values = [weights[part] for part in self.value_slices]
        # Each policy is linear in its own W_V. ∂u_i/∂W_V is (points, features, inputs of i).
        policy_jacobians = [
            -0.5 * along_inputs[:, :, role.inputs] @ np.linalg.inv(cost.r)
            for role, along_inputs, cost in zip(self._roles, self._along_inputs, costs)
        ]
        inputs = np.hstack([value @ jacobian for value, jacobian in zip(values, policy_jacobians)])
        state_costs = self._state_costs(costs)

        hamiltonians = []
        jacobians = []
        running_costs = []
        for i, role in enumerate(self._roles):
            own_inputs = inputs[:, role.inputs]
            running_cost = state_costs[i] + ((own_inputs @ costs[i].r) * own_inputs).sum(axis=1)
            driven_rates = (self._along_inputs[i] @ inputs[:, :, None])[:, :, 0]
            feature_rates = self._along_drift[i] + driven_rates  # dφ_V/dt in the closed loop.
            hamiltonians.append(running_cost + feature_rates @ values[i])
            jacobians.append(self._jacobian(i, values[i], feature_rates, policy_jacobians))
            running_costs.append(running_cost)
        return Residuals(
            hamiltonian=np.concatenate(hamiltonians),
            jacobian=np.vstack(jacobians),
            running_cost=np.concatenate(running_costs),
        )

    def _jacobian(
        self, i: int, value: Array, feature_rates: Array, policy_jacobians: Sequence[Array]
    ) -> Array:
        """Return the derivative of H_i by all value weights: (points, value weights).

        Another player's weights act through its input, by ∇V_iᵀ g_j ∂u_j/∂W_j. The player's own
        input is optimal, so its change has no effect, and only dφ_V/dt remains.
        """
        gradient_along_inputs = (value @ self._along_inputs[i])[:, :, None]
        blocks = []
        for j, other in enumerate(self._roles):
            if j == i:
                blocks.append(feature_rates)
            else:
                through_input = policy_jacobians[j] @ gradient_along_inputs[:, other.inputs]
                blocks.append(through_input[:, :, 0])
        return np.hstack(blocks)

    def _state_costs(self, costs: Sequence[Cost]) -> list[Array]:
        """Return each player's Q at the collocation points."""
        return [features @ cost.q for features, cost in zip(self._cost_features, costs)]


def _gauss_newton_step(residuals: Residuals, scale: Array) -> Array:
    """Return the least-squares step, with each equation divided by its scale."""
    step, *_ = linalg.lstsq(
        residuals.jacobian / scale[:, None],
        -residuals.hamiltonian / scale,
        lapack_driver="gelsy",
        check_finite=False,
    )
    return step
