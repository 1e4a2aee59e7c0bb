"""Checks whether the fitted policies are only the plant's inverse.

If the players follow a reference that the game does not know, their inputs are no function of the
supposed error. The regression then finds u = g⁺(ẋ - f), which holds for any motion. Under such
"policies" the error does not decay, as it does under those of any equilibrium.
"""

from collections.abc import Sequence

import numpy as np

from bayesgame_ros.findings import Effect, Finding
from bayesgame_ros.game.model import Game
from bayesgame_ros.inference.posterior import Posterior
from bayesgame_ros.numerics import Array

_SLOWEST_DECAY = 0.05  # Of the fastest mode. Rigs without their reference give under 0.03.
_STEP = 1e-3  # Of the domain's width, for the linearisation.


def check_plant_inverse(game: Game, posteriors: Sequence[Posterior]) -> list[Finding]:
    """Return a finding if some error hardly decays under all players' mean policies."""
    closed_loop = _linearise_closed_loop(game, posteriors)
    if not np.isfinite(closed_loop).all():
        return []
    poles = np.linalg.eigvals(closed_loop)
    if -poles.real.max() > _SLOWEST_DECAY * np.abs(poles).max():
        return []
    text = (
        "The fitted policies do not pull the error back to zero, so they may be only the plant's "
        "inverse, which explains any motion and says nothing of a cost. That happens if the "
        "players follow a reference that the game lacks. Check signals.reference."
    )
    return [Finding("policy_is_plant_inverse", text, effect=Effect.DOUBT)]


def _linearise_closed_loop(game: Game, posteriors: Sequence[Posterior]) -> Array:
    """Return the transposed Jacobian of f + g u at zero error, by central differences."""
    steps = _STEP * np.ptp(game.domain, axis=1)
    errors = np.vstack([np.diag(steps), -np.diag(steps)])
    policies = [game.policy(role, each.mean, errors) for role, each in zip(game.roles, posteriors)]
    f, g = game.drift_and_input(errors)
    ahead, behind = np.split(f + np.einsum("kij,kj->ki", g, np.hstack(policies)), 2)
    return np.asarray((ahead - behind) / (2 * steps[:, None]))
