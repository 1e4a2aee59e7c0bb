"""Priors over a player's weights: explicit, or by Monte Carlo from beliefs about the costs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from bayesgame_ros.errors import InputError
from bayesgame_ros.game.equilibrium import NoEquilibriumError, Solver
from bayesgame_ros.game.model import Cost, Game, Role
from bayesgame_ros.numerics import Array

_SMALLEST_COST = 1e-3  # Relative to a belief's scale. Draws below it are drawn again.


class Prior(NamedTuple):
    mean: Array
    covariance: Array
    before_hjb: Array | None = None
    """For a Monte Carlo prior, the covariance with V left vague. An estimator that imposes the HJB
    equations itself starts from this one, so that it does not count them twice."""


class Belief(NamedTuple):
    """Independent Gaussians over a player's cost weights: those of Q, then R without R[0,0]."""

    mean: Array
    std: Array


def monte_carlo_priors(
    game: Game, beliefs: Sequence[Belief], draws: int = 200, seed: int = 0
) -> list[Prior]:
    """Priors centred on the equilibrium of the mean costs, and as wide as those of drawn costs."""
    solver, random = Solver(game), np.random.default_rng(seed)
    nominal = solver.solve([to_cost(role, b.mean) for role, b in zip(game.roles, beliefs)])
    solved = []
    for _ in range(draws):
        costs = [draw_cost(game, role, b, random) for role, b in zip(game.roles, beliefs)]
        try:
            solved.append(solver.solve(costs, near=nominal).weights)
        except NoEquilibriumError:
            continue
    if len(solved) < max(3, draws // 2):
        raise InputError(
            f"prior: only {len(solved)} of {draws} drawn costs have an equilibrium; "
            "narrow the beliefs, or give an explicit mean and covariance"
        )
    return [
        _summarise(game, role, belief, mean, np.array(weights))
        for role, belief, mean, weights in zip(game.roles, beliefs, nominal.weights, zip(*solved))
    ]


def to_cost(role: Role, weights: Array) -> Cost:
    q, r = np.split(weights, [role.q.stop - role.q.start])
    return Cost(q, role.r_matrix(r))


def draw_cost(game: Game, role: Role, belief: Belief, random: np.random.Generator) -> Cost:
    """A draw from the belief with Q and R positive."""
    scale = np.hypot(belief.mean, belief.std)
    squares = role.squares[role.cost].copy()
    squares[: role.q.stop - role.q.start] &= game.is_lq
    features = role.cost_features(game.points)
    for _ in range(1000):
        weights = random.normal(belief.mean, belief.std)
        for _ in range(100):
            if not (low := squares & (weights < _SMALLEST_COST * scale)).any():
                break
            weights[low] = random.normal(belief.mean[low], belief.std[low])
        cost = to_cost(role, weights)
        if np.linalg.eigvalsh(cost.r)[0] > 0 and (features @ cost.q >= 0).all():
            return cost
    raise InputError(
        f"the prior of '{role.name}' almost never gives a positive Q and R; "
        "raise the means of their diagonals or narrow the other entries"
    )


def _summarise(game: Game, role: Role, belief: Belief, mean: Array, draws: Array) -> Prior:
    gradients = role.value_gradients(game.points)
    # The weight at which one feature alone would be as steep as the whole of V.
    natural = np.linalg.norm(mean[role.value] @ gradients) / np.linalg.norm(gradients, axis=(0, 2))
    spread = np.sqrt(np.mean((draws - mean)[:, role.value] ** 2, axis=0))
    std = np.append(np.hypot(spread, 0.01 * natural), belief.std)
    centred = draws - draws.mean(axis=0)
    unit = centred / np.maximum(np.linalg.norm(centred, axis=0), 1e-300)
    correlation = 0.95 * unit.T @ unit  # Shrunk, because the draws lie on a thin manifold.
    np.fill_diagonal(correlation, 1)
    vague = linalg.block_diag(np.diag((10 * spread + 3 * natural) ** 2), np.diag(belief.std**2))
    return Prior(mean, correlation * np.outer(std, std), vague)
