"""Keeps Monte Carlo priors on disk, since each draw solves the game."""

import io
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from bayesgame_ros.config.schema import GameFile
from bayesgame_ros.game.model import Game
from bayesgame_ros.inference.priors import Belief, Prior, monte_carlo_priors
from bayesgame_ros.support.cache import (
    cache_directory,
    digest,
    read_entry,
    source_digest,
    write_entry,
)


def cached_priors(file: GameFile, game: Game, beliefs: Sequence[Belief]) -> list[Prior]:
    """Return the Monte Carlo priors of these beliefs, from the cache if they are there."""
    draws = file.estimator.prior_draws
    seed = file.estimator.prior_seed
    path = _cache_path(game, beliefs, draws, seed)
    with suppress(Exception):  # A damaged file fails in many ways, and is as good as none.
        return _unpack(read_entry(path), players=len(beliefs))
    priors = monte_carlo_priors(game, beliefs, draws, seed)
    write_entry(path, _pack(priors))
    return priors


def _cache_path(game: Game, beliefs: Sequence[Belief], draws: int, seed: int) -> Path:
    """Return a file whose name changes with all that the priors depend on, their code included."""
    facts = {
        "code": source_digest("game/**/*.py", "inference/priors.py"),
        "libraries": (np.__version__, scipy.__version__),
        "draws": draws,
        "seed": seed,
        "dynamics": game.dynamics,
        "players": [role.player for role in game.roles],
        "domain": game.domain.tolist(),
        "angles": game.angles.tolist(),
        "beliefs": [(belief.mean.tolist(), belief.std.tolist()) for belief in beliefs],
    }
    return cache_directory() / "priors" / f"{digest(facts)}.npz"


def _pack(priors: Sequence[Prior]) -> bytes:
    arrays: dict[str, Any] = {}
    for i, prior in enumerate(priors):
        arrays |= {f"{field}.{i}": array for field, array in prior._asdict().items()}
    archive = io.BytesIO()
    np.savez(archive, **arrays)
    return archive.getvalue()


def _unpack(data: bytes, players: int) -> list[Prior]:
    with np.load(io.BytesIO(data)) as archive:
        return [
            Prior(**{field: archive[f"{field}.{i}"] for field in Prior._fields})
            for i in range(players)
        ]
