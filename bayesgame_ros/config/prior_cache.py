"""Keeps Monte Carlo priors on disk, since each draw solves the game."""

import hashlib
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import scipy

from bayesgame_ros.cache import cache_directory, source_digest
from bayesgame_ros.config.schema import GameFile
from bayesgame_ros.files import replacing
from bayesgame_ros.game.model import Game
from bayesgame_ros.inference.priors import Belief, Prior, monte_carlo_priors

_KEPT = 100  # Files. Those that were used longest ago go first.


def cached_priors(file: GameFile, game: Game, beliefs: Sequence[Belief]) -> list[Prior]:
    draws, seed = file.estimator.prior_draws, file.estimator.prior_seed
    facts = [
        source_digest("game/*.py", "inference/priors.py"),
        (np.__version__, scipy.__version__, draws, seed),
        (game.dynamics, [role.player for role in game.roles]),
        [each.tolist() for each in (game.domain, game.angles, *(a for b in beliefs for a in b))],
    ]
    path = cache_directory() / f"prior_{hashlib.sha256(repr(facts).encode()).hexdigest()[:32]}.npz"
    names = [[f"{part}.{i}" for part in Prior._fields] for i in range(len(beliefs))]
    with suppress(Exception), np.load(path) as stored:  # A damaged file is as good as none.
        priors = [Prior(*(stored[name] for name in own)) for own in names]
        path.touch()
        return priors
    priors = monte_carlo_priors(game, beliefs, draws, seed)
    arrays: dict[str, Any] = {n: a for own, prior in zip(names, priors) for n, a in zip(own, prior)}
    with suppress(OSError):
        with replacing(path) as draft:
            np.savez(draft, **arrays)
        for old in sorted(path.parent.glob("prior_*.npz"), key=lambda p: -p.stat().st_mtime)[
            _KEPT:
        ]:
            old.unlink()
    return priors
