"""Checkpoints: NumPy .npz archives, written atomically and read without pickle.

docs/checkpoints.md describes the format.
"""

import json
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from bayesgame_ros.errors import InputError
from bayesgame_ros.forecast.predictor import FORMAT as FORECASTS_FORMAT
from bayesgame_ros.forecast.predictor import Predictor
from bayesgame_ros.game.habits import HABIT_NAMES, Habits
from bayesgame_ros.game.model import Game
from bayesgame_ros.inference.estimator import Estimator, Memory
from bayesgame_ros.inference.posterior import Posterior
from bayesgame_ros.numerics import frozen, is_positive_definite
from bayesgame_ros.support.files import replacing

FORMAT = 2
_MAX_BYTES = 2**30

Contents = dict[str, np.ndarray]


def capture(estimator: Estimator, memory: Memory | None = None) -> Contents:
    """A copy of the estimator's state. Given that from `freeze`, any thread may call this."""
    memory = memory or estimator.freeze().result()
    header = {
        "format": FORMAT,
        "game": estimator.game.fingerprint,
        "settings": _settings(estimator),
        "players": {role.name: role.names for role in estimator.game.roles},
        "samples": memory.samples,
        "stamp": memory.stamp,
    }
    contents = {"header": np.array(json.dumps(header))}
    for i, posterior in enumerate(memory.posteriors):
        contents |= {f"mean.{i}": posterior.mean, f"covariance.{i}": posterior.covariance}
    return contents | {f"memory.{name}": array for name, array in memory.arrays.items()}


def capture_forecasts(predictor: Predictor) -> Contents:
    """The same for a predictor, from any thread. An estimator's header replaces this one."""
    header = {"format": FORMAT, "game": predictor.forecaster.game.fingerprint}
    memory = {f"forecast.{name}": array for name, array in predictor.memory().items()}
    return memory | {"header": np.array(json.dumps(header))}


def write_checkpoint(path: Path, contents: Contents) -> None:
    """At every moment, `path` holds either the old checkpoint or the new one, whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    arrays: dict[str, Any] = contents
    with replacing(path) as file:
        np.savez(file, **arrays)


def save_checkpoint(
    path: str | Path, estimator: Estimator, predictor: Predictor | None = None
) -> None:
    write_checkpoint(
        Path(path), (capture_forecasts(predictor) if predictor else {}) | capture(estimator)
    )


def read_checkpoint(path: str | Path, game: Game) -> dict[str, Posterior]:
    """Each player's posterior, as for the prior of a next trial."""
    return _open(Path(path), game)[2]


def resume(path: str | Path, estimator: Estimator, predictor: Predictor | None = None) -> None:
    """Make the estimator go on exactly where the saved one stopped, and the calibration too."""
    header, contents, _ = _open(Path(path), estimator.game)
    try:
        for key, value in _settings(estimator).items():
            # Format 1 knew no habits or disturbances, and goes on under any.
            saved = header["settings"].get(key, value if header["format"] == 1 else None)
            if saved != value:
                raise InputError(f"it was saved with {key} = {saved}")
        estimator.restore({name.removeprefix("memory."): a for name, a in contents.items()})
    except InputError as error:
        raise InputError(
            f"cannot resume from the checkpoint {path}: {error}. Use the settings that it was "
            "saved with, or use it as a prior with players.<name>.prior.checkpoint"
        ) from None
    if predictor:
        _restore_forecasts(Path(path), contents, predictor)


def resume_forecasts(path: Path, predictor: Predictor) -> None:
    """From a file that holds nothing else, as a forecaster's node writes it."""
    header, contents = _read(path, predictor.forecaster.game)
    if "players" in header:
        raise InputError(
            f"the checkpoint {path} is an estimator's, and would lose its posteriors; give the "
            "forecaster a path of its own"
        )
    _restore_forecasts(path, contents, predictor)


def _restore_forecasts(path: Path, contents: Contents, predictor: Predictor) -> None:
    own = {k.removeprefix("forecast."): v for k, v in contents.items() if k.startswith("forecast.")}
    with _refusing_damage(path):
        if own and own["format"] > FORECASTS_FORMAT:
            raise _too_new(path)
        if own:
            predictor.restore(own)


def _settings(estimator: Estimator) -> dict[str, Any]:
    """The options that give the estimator's arrays their meaning."""
    options, game = estimator.options, estimator.game
    settings = {key: getattr(options, key) for key in ("method", "derivative", "window")}
    for role in game.roles:
        habits = options.habits.get(role.name, Habits()).arrays(role.name, role.input_size)
        values = {name: habits.of(name) for name in HABIT_NAMES} | {"limits": habits.limits}
        for habit, given in values.items():
            stated = "auto" if np.isnan(given).any() else str(given.tolist())
            settings[f"players.{role.name}.{habit}"] = stated
    return settings | {
        "disturbances": [each.name for each in game.disturbances],
        "forgetting_time": options.forgetting_time,
        "unmeasured": sorted(options.unmeasured),
        "domain": None if game.is_lq else game.domain.tolist(),
    }


def _open(path: Path, game: Game) -> tuple[dict[str, Any], Contents, dict[str, Posterior]]:
    (header, contents), posteriors = _read(path, game), {}
    if "players" not in header and "forecast.format" in contents:
        raise InputError(
            f"the checkpoint {path} is a forecaster's, and holds no posterior; choose another path"
        )
    with _refusing_damage(path):
        for i, role in enumerate(game.roles):
            mean, covariance = frozen(contents[f"mean.{i}"]), frozen(contents[f"covariance.{i}"])
            if mean.shape != (role.size,) or not is_positive_definite(covariance):
                raise ValueError
            counts = header["samples"], header["stamp"]
            posteriors[role.name] = Posterior(role.name, role.names, mean, covariance, *counts)
        dict(header["settings"])
    return header, contents, posteriors


def _read(path: Path, game: Game) -> tuple[dict[str, Any], Contents]:
    if not path.is_file():
        raise InputError(f"there is no checkpoint {path}; correct the path")
    with _refusing_damage(path):
        with zipfile.ZipFile(path) as archive:
            if sum(item.file_size for item in archive.infolist()) > _MAX_BYTES or archive.testzip():
                raise ValueError
        with np.load(path, allow_pickle=False) as archive:
            contents = dict(archive)
        header = json.loads(str(contents["header"]))
        if header["format"] > FORMAT:
            raise _too_new(path)
        if header["game"] != game.fingerprint:
            raise InputError(
                f"the checkpoint {path} is from another game: its dynamics, players or bases "
                "differ. Use its game file, or choose another path"
            )
    return header, contents


def _too_new(path: Path) -> InputError:
    return InputError(f"the checkpoint {path} is from a newer release; upgrade bayesgame_ros")


@contextmanager
def _refusing_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception:  # Damage shows as errors of zipfile, zlib, NumPy and JSON alike.
        raise InputError(
            f"the checkpoint {path} is damaged or is no checkpoint; it was left as it is. "
            "Move it away, or choose another path"
        ) from None
