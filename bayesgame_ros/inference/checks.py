"""Says in plain words when a posterior should not be trusted."""

import numpy as np

from bayesgame_ros.game.bases import Quadratic
from bayesgame_ros.game.model import Game, Role
from bayesgame_ros.inference.method import Fit
from bayesgame_ros.inference.posterior import Posterior
from bayesgame_ros.inference.priors import Prior
from bayesgame_ros.numerics import Array

_UNEXPLAINED = 0.1
_SUBOPTIMAL = 0.03
_SURE = 2.0  # Deviations below zero at which a cost counts as negative.
_UNTOUCHED = 0.97  # A direction that keeps this share of its prior variance has not been learned.
_GAP = 1000  # Nor has one that keeps this many times more than most; noise feigns the rest.
_GIVEN = 0.02  # A weight whose prior is this narrow was given, and needs no data.
_NAMED = 0.1  # A weight is named if this share of its variance lies along such directions.


def check_player(game: Game, posterior: Posterior, prior: Prior, fit: Fit) -> list[str]:
    role, sentences = game.role(posterior.player), []
    name = role.name
    if fit.unexplained > _UNEXPLAINED:
        sentences.append(
            f"The model does not explain the behaviour of {name}: {fit.unexplained:.0%} of the "
            "input's variance is neither feedback on the error nor noise. Look for a delay, "
            "feedforward, a wrong model or a cost that changes."
        )
    elif fit.suboptimal > _SUBOPTIMAL:
        sentences.append(
            f"The model does not explain the behaviour of {name}: no cost of this form makes the "
            f"observed policy optimal; the nearest differs by {fit.suboptimal:.0%}. Try a richer "
            "basis, a full R or a wider prior."
        )
    if negative := _negative_parts(game, role, posterior):
        sentences.append(f"The cost of {name} is probably not valid: {' and '.join(negative)}.")
    if unknown := _unlearned(role, posterior, prior):
        sentences.append(
            f"These weights of {name} are not yet excited or cannot be identified: "
            f"{', '.join(unknown)}. Their estimate rests on the prior; move the system in more "
            "directions, or choose a smaller basis."
        )
    return sentences


def _negative_parts(game: Game, role: Role, posterior: Posterior) -> list[str]:
    def below_zero(features: Array, part: slice, offset: Array | float = 0.0) -> bool:
        variance = ((features @ posterior.covariance[part, part]) * features).sum(axis=1)
        mean = features @ posterior.mean[part] + offset
        return bool((mean + _SURE * np.sqrt(np.abs(variance)) < 0).any())

    parts, basis, points = [], role.player.cost_basis, game.points
    if isinstance(basis, Quadratic):
        axes = np.linalg.eigh(basis.matrix(posterior.mean[role.q], game.states))[1]
        points = np.vstack([np.eye(game.states), axes.T])
    if below_zero(role.cost_features(points), role.q):
        parts.append("Q is negative for some errors")
    axes = np.linalg.eigh(role.r_matrix(posterior.mean[role.r]))[1].T
    doubling = 2 - np.eye(role.input_size)
    squares = np.array([role.r_weights(np.outer(axis, axis) * doubling) for axis in axes])
    if below_zero(squares, role.r, role.player.r00 * axes[:, 0] ** 2):
        parts.append("R is not positive definite")
    return parts


def _unlearned(role: Role, posterior: Posterior, prior: Prior) -> list[str]:
    before = prior.covariance[role.cost, role.cost]
    root = np.linalg.cholesky(before)
    inverse = np.linalg.inv(root)
    kept, directions = np.linalg.eigh(
        inverse @ posterior.covariance[role.cost, role.cost] @ inverse.T
    )
    left = (kept > _UNTOUCHED) | (kept > max(0.25, _GAP * np.median(kept)))
    shares = ((root @ directions[:, left]) ** 2).sum(axis=1) / np.diag(before)
    given = np.sqrt(np.diag(before)) <= _GIVEN * np.abs(prior.mean[role.cost])
    named = (shares > min(_NAMED, shares.max() / 2)) & ~given
    return [name for name, chosen in zip(role.names[role.cost], named) if chosen]
