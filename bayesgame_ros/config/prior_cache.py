"""Keeps Monte Carlo priors on disk, since each draw solves the game."""

import io
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import scipy

from bayesgame_ros._jit.fingerprints import digest
from bayesgame_ros.config.schema import GameFile
from bayesgame_ros.game.model import Game
from bayesgame_ros.inference.priors import Belief, Prior, monte_carlo_priors
from bayesgame_ros.support.cache import cache_directory, read_entry, source_digest, write_entry


def cached_priors(file: GameFile, game: Game, beliefs: Sequence[Belief]) -> list[Prior]:
    draws, seed = file.estimator.prior_draws, file.estimator.prior_seed
    facts = [
        source_digest("game/**/*.py", "inference/priors.py"),
        (np.__version__, scipy.__version__, draws, seed),
        (game.dynamics, [role.player for role in game.roles]),
        [each.tolist() for each in (game.domain, game.angles, *(a for b in beliefs for a in b))],
    ]
    path = cache_directory() / "priors" / f"{digest(facts)}.npz"
    names = [[f"{part}.{i}" for part in Prior._fields] for i in range(len(beliefs))]
    # A damaged file is as good as none.
    with suppress(Exception), np.load(io.BytesIO(read_entry(path))) as stored:
        return [Prior(*(stored[name] for name in own)) for own in names]
    priors = monte_carlo_priors(game, beliefs, draws, seed)
    arrays: dict[str, Any] = {n: a for own, prior in zip(names, priors) for n, a in zip(own, prior)}
    packed = io.BytesIO()
    np.savez(packed, **arrays)
    write_entry(path, packed.getvalue())
    return priors
