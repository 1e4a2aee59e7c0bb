"""Checks that a player's Q is positive semidefinite and R positive definite, within the bands."""

import numpy as np

from bayesgame_ros.findings import Effect, Finding
from bayesgame_ros.game.bases import Quadratic
from bayesgame_ros.game.model import Game, Role
from bayesgame_ros.inference.levels import BAND_SIGMAS
from bayesgame_ros.inference.posterior import Posterior, linear_estimate
from bayesgame_ros.numerics import Array


def check_cost_sign(game: Game, role: Role, posterior: Posterior) -> list[Finding]:
    """Return a finding if the whole band of Q or of R lies below zero in some direction."""
    faults = []
    if _state_cost_is_negative(game, role, posterior):
        faults.append("Q is negative for some errors")
    if _input_cost_is_negative(role, posterior):
        faults.append("R is not positive definite")
    if not faults:
        return []
    text = f"The cost of {role.name} is probably not valid: {' and '.join(faults)}."
    return [Finding("cost_invalid", text, role.name, effect=Effect.DOUBT)]


def _state_cost_is_negative(game: Game, role: Role, posterior: Posterior) -> bool:
    """Test a quadratic Q along its eigenvectors and the axes, and any other all over the domain."""
    basis = role.player.cost_basis
    errors = game.points
    if isinstance(basis, Quadratic):
        q_matrix = basis.matrix(posterior.mean[role.q], game.states)
        _, eigenvectors = np.linalg.eigh(q_matrix)
        errors = np.vstack([np.eye(game.states), eigenvectors.T])
    cost = linear_estimate(role.cost_features(errors), posterior, role.q)
    return _is_below_zero(cost.mean, cost.std)


def _input_cost_is_negative(role: Role, posterior: Posterior) -> bool:
    """Test uᵀ R u along R's eigenvectors u. R[0,0] is known, so it is no weight."""
    _, eigenvectors = np.linalg.eigh(role.r_matrix(posterior.mean[role.r]))
    inputs = eigenvectors.T
    multiplicity = 2 - np.eye(role.input_size)  # An entry off the diagonal occurs twice in R.
    features = np.array([role.r_weights(np.outer(u, u) * multiplicity) for u in inputs])
    cost = linear_estimate(features, posterior, role.r)
    known_part = role.player.r00 * inputs[:, 0] ** 2
    return _is_below_zero(cost.mean + known_part, cost.std)


def _is_below_zero(mean: Array, std: Array) -> bool:
    return bool((mean + BAND_SIGMAS * std < 0).any())
