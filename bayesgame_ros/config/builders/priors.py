"""Builds the players' priors.

A file gives a Gaussian over all of a player's weights, or only beliefs about its costs. Beliefs are
read at once, so that mistakes show early. Turning them into a prior solves the game many times, and
so waits until a prior is needed.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bayesgame_ros.checkpoint import read_checkpoint
from bayesgame_ros.config.builders import shapes
from bayesgame_ros.config.prior_cache import cached_priors
from bayesgame_ros.config.schema import BeliefSection, GameFile, PriorSection
from bayesgame_ros.errors import InputError
from bayesgame_ros.game.model import Game
from bayesgame_ros.game.player import Role
from bayesgame_ros.inference.priors import Belief, Prior


def read_priors(file: GameFile, game: Game, folder: Path) -> list[Prior | Belief]:
    """Return what the file says of each player. A checkpoint's path starts from `folder`."""
    return [_read_prior(file.players[role.name].prior, game, role, folder) for role in game.roles]


def solve_priors(file: GameFile, game: Game, given: Sequence[Prior | Belief]) -> list[Prior]:
    """Return each player's prior: the one that is given, or else one by Monte Carlo."""
    explicit = [each for each in given if isinstance(each, Prior)]
    if len(explicit) == len(given):
        return explicit
    # An equilibrium needs all players' costs, so those with an explicit prior are drawn too.
    beliefs = [_as_belief(each, role) for each, role in zip(given, game.roles)]
    drawn = cached_priors(file, game, beliefs)
    return [each if isinstance(each, Prior) else prior for each, prior in zip(given, drawn)]


def _as_belief(given: Prior | Belief, role: Role) -> Belief:
    if isinstance(given, Belief):
        return given
    std = np.sqrt(np.diag(given.covariance))
    return Belief(mean=given.mean[role.cost], std=std[role.cost])


def _read_prior(section: PriorSection, game: Game, role: Role, folder: Path) -> Prior | Belief:
    key = f"players.{role.name}.prior"
    if section.checkpoint:  # It replaces the rest, so that one override starts the next trial.
        path = folder / Path(section.checkpoint).expanduser()
        posterior = read_checkpoint(path, game)[role.name]
        return Prior(mean=posterior.mean, covariance=posterior.covariance * section.widen**2)

    if section.mean is not None and section.covariance and not (section.Q or section.R):
        return Prior(
            mean=shapes.broadcast_vector(section.mean, role.size, f"{key}.mean"),
            covariance=shapes.positive_definite(section.covariance, role.size, f"{key}.covariance"),
        )

    if not section.Q or section.mean or section.covariance:
        raise InputError(f"{key} needs beliefs Q and R, or mean and covariance, or a checkpoint")
    q = _read_belief(section.Q, role.names[role.q], f"{key}.Q")
    r = _read_belief(section.R, role.names[role.r], f"{key}.R")
    return Belief(mean=np.append(q.mean, r.mean), std=np.append(q.std, r.std))


def _read_belief(section: BeliefSection | None, weights: Sequence[str], key: str) -> Belief:
    """Return the belief about the weights with these names. With one input, R has none."""
    if not weights:
        if section is not None:
            raise InputError(f"{key} must hold nothing; remove it")
        return Belief(mean=np.zeros(0), std=np.zeros(0))
    if section is None:
        raise InputError(f"{key} must hold a mean and a std for {', '.join(weights)}")
    return Belief(
        mean=shapes.broadcast_vector(section.mean, len(weights), f"{key}.mean"),
        std=shapes.broadcast_vector(section.std, len(weights), f"{key}.std"),
    )
