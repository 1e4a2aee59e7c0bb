"""Says in plain words when a posterior should not be trusted."""

from collections.abc import Sequence

import numpy as np

from bayesgame_ros.game.bases import Quadratic
from bayesgame_ros.game.model import Game, Role
from bayesgame_ros.inference.levels import LOOSE_TOLERANCE, TOLERANCE
from bayesgame_ros.inference.method import Fit
from bayesgame_ros.inference.posterior import Posterior
from bayesgame_ros.inference.priors import Prior
from bayesgame_ros.numerics import Array

_SURE = 2.0  # A cost counts as negative when its whole published band is.
_UNTOUCHED = 0.99  # A band that keeps this share of its prior's width looks the same in two digits.
_HALVED, _MOST = 0.5, 0.6
_GIVEN = 0.02  # A weight whose prior is this narrow was given, and needs no data.
_NAMED = 0.1  # A weight is named if this share of its variance lies along such directions.
_PROBE = "a small probing input that nobody can foresee, declared under disturbances"


def check_players(
    game: Game, posteriors: Sequence[Posterior], priors: Sequence[Prior], fits: Sequence[Fit]
) -> dict[str, list[str]]:
    """Each cost is inferred against the others' policies, so a doubt about one reaches all."""
    doubts = {
        role.name: _behaviour(role, posterior, fit) + _validity(game, role, posterior)
        for role, posterior, fit in zip(game.roles, posteriors, fits)
    }
    found = {}
    for role, posterior, prior in zip(game.roles, posteriors, priors):
        sentences = found[role.name] = list(doubts[role.name])
        if others := [name for name, said in doubts.items() if said and name != role.name]:
            sentences.append(
                f"The cost of {role.name} is inferred against the policy of {', '.join(others)}, "
                "which is in doubt, so it may be off by more than its bands. Mend that first."
            )
        if unknown := _unlearned(role, posterior, prior):
            sentences.append(
                f"These weights of {role.name} are not yet excited or cannot be identified: "
                f"{', '.join(unknown)}. Their estimate rests on the prior; move the system in "
                "more directions, or choose a smaller basis."
            )
        if vague := [
            name for name in _hardly_narrowed(role, posterior, prior) if name not in unknown
        ]:
            sentences.append(
                f"The data hardly narrow these weights of {role.name}: {', '.join(vague)}. Their "
                "estimate comes mostly from the prior; record more, with more motion of the states "
                "that they weigh."
            )
    return found


def _behaviour(role: Role, posterior: Posterior, fit: Fit) -> list[str]:
    name, size = role.name, np.linalg.norm(posterior.mean[role.cost])
    vague = np.linalg.norm(posterior.std[role.cost]) > TOLERANCE * size
    sentences, misfit = [], f"The model does not explain the behaviour of {name}"
    if fit.unexplained > LOOSE_TOLERANCE:
        sentences.append(
            f"{misfit}: {fit.unexplained**2:.0%} of the input's variance is neither feedback on "
            "the error, nor a habit, nor noise. Look for a wrong model, a habit that is wrongly "
            "given, or a cost that changes."
        )
    elif fit.curvature > TOLERANCE:
        sentences.append(
            f"{misfit}: the input bends away from the policy as it grows, which biases the gains "
            f"by {fit.curvature:.0%} or more. If it saturates, give players.{name}.limits; "
            "otherwise try a richer basis."
        )
    elif fit.suboptimal > TOLERANCE:
        sentences.append(
            f"{misfit}: no cost of this form makes the observed policy optimal; the nearest "
            f"differs by {fit.suboptimal:.0%}. Try a richer basis, a full R or a wider prior."
        )
    if fit.skipped > 1 - LOOSE_TOLERANCE:
        sentences.append(
            f"{fit.skipped:.0%} of the data on {name} were left out, because an input was near its "
            f"limits or the data had just resumed. Check players.{name}.limits, or record longer "
            "stretches without a gap."
        )
    if fit.lag:
        sentences.append(
            f"The behaviour of {name} has changed, and the estimate lags: recent inputs differ "
            f"from it by {fit.lag:.0%}. A shorter estimator.forgetting_time follows sooner."
        )
    elif vague and fit.confounded > LOOSE_TOLERANCE:
        sentences.append(
            f"These data hardly separate the cost of {name} from a delay, feedforward or an "
            f"offset; the bands cover each explanation. Add or strengthen {_PROBE}, or give the "
            "habits that you know."
        )
    elif fit.unchecked_noise:
        sentences.append(
            f"These data cannot separate the feedback of {name} from its own slow noise, which is "
            f"all that moves the system. Move the reference, or add {_PROBE}."
        )
    return sentences


def _validity(game: Game, role: Role, posterior: Posterior) -> list[str]:
    negative = " and ".join(_negative_parts(game, role, posterior))
    return [f"The cost of {role.name} is probably not valid: {negative}."] if negative else []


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


def _hardly_narrowed(role: Role, posterior: Posterior, prior: Prior) -> list[str]:
    """The weights that keep most of their prior variance, and whose band reaches zero."""
    mean, std = posterior.mean[role.cost], posterior.std[role.cost]
    before = np.diag(prior.covariance)[role.cost]
    # A weight that is expected to be zero is well known as long as it is small beside the others.
    vague = _SURE * std > np.maximum(
        np.abs(mean), TOLERANCE * np.abs(mean).max() * ~role.squares[role.cost]
    )
    named = vague & (std**2 > _MOST * before)
    return [name for name, chosen in zip(role.names[role.cost], named) if chosen]


def _unlearned(role: Role, posterior: Posterior, prior: Prior) -> list[str]:
    """The weights along whose directions the data have not narrowed the prior."""
    before = prior.covariance[role.cost, role.cost]
    root = np.linalg.cholesky(before)
    inverse = np.linalg.inv(root)
    kept, directions = np.linalg.eigh(
        inverse @ posterior.covariance[role.cost, role.cost] @ inverse.T
    )
    widths = np.sqrt(np.abs(kept))
    # Beside directions that are known so much better, a tolerated error could feign the narrowing.
    feigned = widths > max(_HALVED, np.median(widths) / TOLERANCE)
    left = (widths > _UNTOUCHED) | feigned
    shares = ((root @ directions[:, left]) ** 2).sum(axis=1) / np.diag(before)
    given = np.sqrt(np.diag(before)) <= _GIVEN * np.abs(prior.mean[role.cost])
    named = (shares > min(_NAMED, shares.max() / 2)) & ~given
    return [name for name, chosen in zip(role.names[role.cost], named) if chosen]
