"""Finds a game's equilibrium in the players' bases.

An LQ game is solved exactly, by the coupled Riccati equations. Any other is solved by collocation
of its HJB equations, from the solution of the LQ game that matches it at the origin.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from bayesgame_ros.game.bases import Quadratic
from bayesgame_ros.game.equilibrium.hjb import HjbEquations
from bayesgame_ros.game.equilibrium.riccati import solve_riccati
from bayesgame_ros.game.model import Game
from bayesgame_ros.game.player import Cost, Role
from bayesgame_ros.numerics import Array

# The steps of central differences, as shares of the domain's width. In an LQ game any step is
# exact, and a long one suffers least from rounding.
_LQ_STEP = 0.5
_NONLINEAR_STEP = 1e-4

_TINY = 1e-12  # It keeps a running cost of zero from being divided by.


class Equilibrium(NamedTuple):
    """A feedback Nash equilibrium."""

    weights: tuple[Array, ...]
    """Each player's weights, in the order of a posterior."""
    residual: float
    """The HJB equations' RMS error at the collocation points, relative to the running cost."""


def solve_game(game: Game, costs: Sequence[Cost]) -> Equilibrium:
    """Return the equilibrium in the players' bases: exact for an LQ game, else by collocation."""
    return Solver(game).solve(costs)


class Solver:
    """Solves one game for many costs."""

    def __init__(self, game: Game) -> None:
        self._game = game
        self._equations = HjbEquations(game)

    def solve(self, costs: Sequence[Cost], near: Equilibrium | None = None) -> Equilibrium:
        """Return the equilibrium of these costs.

        `near`, the equilibrium of similar costs, saves time and picks the same branch.
        """
        if self._game.is_lq:
            riccati_solutions = _solve_lq_approximation(self._game, costs, near)
            values = np.concatenate([Quadratic().weights(p) for p in riccati_solutions])
        else:
            values = self._equations.solve(costs, start=self._first_guess(costs, near))

        residuals = self._equations.evaluate(values, costs)
        relative = residuals.hamiltonian / np.maximum(residuals.running_cost, _TINY)
        weights = tuple(
            role.weights(values[part], cost)
            for role, part, cost in zip(self._game.roles, self._equations.value_slices, costs)
        )
        return Equilibrium(weights=weights, residual=float(np.sqrt(np.mean(relative**2))))

    def _first_guess(self, costs: Sequence[Cost], near: Equilibrium | None) -> Array:
        """Return the value weights from which collocation starts."""
        game = self._game
        if near is not None:
            values = [weights[role.value] for role, weights in zip(game.roles, near.weights)]
        else:
            riccati_solutions = _solve_lq_approximation(game, costs, near=None)
            values = [
                _fit_quadratic_value(role, p, game.points)
                for role, p in zip(game.roles, riccati_solutions)
            ]
        return np.concatenate(values)


def _solve_lq_approximation(
    game: Game, costs: Sequence[Cost], near: Equilibrium | None
) -> list[Array]:
    """Return each player's P in the LQ game that matches this one at the origin."""
    steps = np.ptp(game.domain, axis=1) * (_LQ_STEP if game.is_lq else _NONLINEAR_STEP)
    a, b = _linearise(game, steps)
    start = None
    if near is not None:
        axes = np.eye(game.states)
        start = [-game.policy(role, own, axes).T for role, own in zip(game.roles, near.weights)]
    riccati_solutions, _ = solve_riccati(
        a=a,
        b=[b[:, role.inputs] for role in game.roles],
        q=[_state_cost_matrix(role, cost, steps) for role, cost in zip(game.roles, costs)],
        r=[cost.r for cost in costs],
        start=start,
    )
    return riccati_solutions


def _linearise(game: Game, steps: Array) -> tuple[Array, Array]:
    """Return A = ∂f/∂x by central differences, and B = g, both at the origin."""
    f_ahead, _ = game.drift_and_input(np.diag(steps))
    f_behind, _ = game.drift_and_input(-np.diag(steps))
    _, g = game.drift_and_input(np.zeros((1, game.states)))
    return (f_ahead - f_behind).T / (2 * steps), g[0]


def _state_cost_matrix(role: Role, cost: Cost, steps: Array) -> Array:
    """Return the M of Q(x) ≈ xᵀ M x, from Q(a + b) - Q(a - b) = 4 aᵀ M b for steps along axes."""
    n = len(steps)
    along_axes = np.diag(steps)
    sums = (along_axes[:, None] + along_axes).reshape(-1, n)
    differences = (along_axes[:, None] - along_axes).reshape(-1, n)
    changes = (role.cost_features(sums) - role.cost_features(differences)) @ cost.q
    matrix = changes.reshape(n, n) / (4 * np.outer(steps, steps))
    return (matrix + matrix.T) / 2


def _fit_quadratic_value(role: Role, p: Array, points: Array) -> Array:
    """Return the W_V whose ∇V is closest to 2 P x at the points, by least squares."""
    target = (2 * points @ p).ravel()
    gradients = role.value_gradients(points).transpose(0, 2, 1)
    weights, *_ = linalg.lstsq(gradients.reshape(len(target), -1), target)
    return weights
