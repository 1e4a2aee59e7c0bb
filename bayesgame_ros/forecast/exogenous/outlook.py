"""What surrounds a forecast: where reference and disturbances go, and what just happened."""

import math
from typing import NamedTuple

import numpy as np

from bayesgame_ros.forecast.exogenous.extrapolation import extrapolate
from bayesgame_ros.forecast.exogenous.track import CELL, ROUNDING, Track, resample, tabulate
from bayesgame_ros.forecast.plan import Plan, find_rates, planned_reference
from bayesgame_ros.game.habits import LONGEST_DELAY
from bayesgame_ros.game.model import Game
from bayesgame_ros.game.sample import Sample
from bayesgame_ros.numerics import Array

_MOST_KNOTS = 600  # Beyond half a minute, the signals are held.


class Outlook(NamedTuple):
    """Knots are a CELL apart, and the first is now."""

    paths: Array
    """(paths, knots, reference and disturbances): futures that are equally likely."""
    errors: Array
    """(knots, states), going back in time."""
    inputs: Array
    input_ages: Array
    """The newest value of each input, or NaN, and how many seconds old it is."""
    source: str = "hold"
    """Where the reference's future comes from: hold, predict or preview."""


def hold(game: Game, sample: Sample) -> Outlook:
    """From one sample: all has been as it is now, and the surroundings stay so."""
    (row,), (reference,) = tabulate(game, [sample])
    disturbances = np.zeros(game.disturbance_size)
    if sample.disturbances is not None and game.disturbance_size:
        disturbances[:] = sample.disturbances
    paths, (error, inputs) = np.append(reference, disturbances), np.split(row, [game.states])
    return Outlook(paths[None, None], error[None], inputs, np.zeros(game.inputs))


class Lookout:
    def __init__(self, game: Game, track: Track) -> None:
        self._game, self._track, self._rates = game, track, find_rates(game)

    def look(self, sample: Sample, mode: str, horizon: float, plan: Plan | None = None) -> Outlook:
        """From the track's newest sample. `preview` predicts whatever the plan leaves open."""
        n, outlook = self._game.states, self._look_back(hold(self._game, sample))
        if mode == "hold":
            return outlook
        knots = min(math.ceil(horizon / CELL - 1e-9) + 2, _MOST_KNOTS)
        paths = outlook.paths + self._predict(knots)
        source = "predict" if self._track.gliding else "hold"
        if mode == "preview" and plan:
            now = outlook.paths[0, 0, :n]
            planned = planned_reference(self._game, plan, self._rates, sample.stamp, now, knots)
            known = np.flatnonzero(np.isfinite(planned).all(axis=0))
            paths[:, :, known], source = planned[:, known], "preview" if len(known) else source
        still = (paths == outlook.paths).all()
        return outlook._replace(paths=outlook.paths if still else paths, source=source)

    def _predict(self, knots: int) -> Array:
        """Changes from now on: (paths, knots, signals).

        A position follows its rate. Only what that leaves of its motion is predicted by itself, so
        the two stay consistent if they have been.
        """
        track, at, n = self._track, self._track.columns, self._game.states
        cells, gliding = track.cells, track.gliding
        if len(track.since_gap()) < 2 or not (gliding or self._game.disturbances):
            return np.zeros((1, knots, n + self._game.disturbance_size))
        levels = np.hstack([cells[:, at.glide] * gliding, cells[:, at.disturbances]])
        changes, references = np.diff(levels, axis=0), cells[:, at.reference]
        changes[np.abs(changes) <= ROUNDING * np.abs(levels[1:])] = 0.0
        newest, moves = changes[-1].copy(), np.count_nonzero(np.nan_to_num(changes), axis=0)
        pairs = [(i, j) for i, j in self._rates.items() if moves[i]]
        for i, j in pairs:
            changes[:, i] -= CELL * (references[1:, j] + references[:-1, j]) / 2
        future = extrapolate(changes, knots + 3)
        for i, j in pairs:
            rate = references[-1, j] + future[:, :, j].cumsum(axis=1)
            future[:, :, i] += CELL * (rate - future[:, :, j] / 2)
        before = np.broadcast_to(np.array([-newest, 0 * newest]), (len(future), 2, len(newest)))
        path = np.concatenate([before, future.cumsum(axis=1)], axis=1).swapaxes(0, 1)
        path = resample(path, 1 + track.age / CELL, knots).swapaxes(0, 1)
        return np.asarray(path - path[:, :1])

    def _look_back(self, outlook: Outlook) -> Outlook:
        track = self._track
        cells = track.since_gap()[: -math.ceil(LONGEST_DELAY / CELL) - 4 : -1]
        if len(cells) < 2:
            return outlook
        ages = np.append(0, track.age + CELL * np.arange(len(cells)))
        errors = np.vstack([outlook.errors, cells[:, track.columns.errors]])
        knots = CELL * np.arange(len(cells))
        errors = np.column_stack([np.interp(knots, ages, column) for column in errors.T])
        hidden, inputs = np.isnan(outlook.inputs), outlook.inputs.copy()
        if hidden.any() and not cells[:2, track.columns.stepped].any():
            inputs[hidden] = self._rebuild(cells[0], cells[1], np.flatnonzero(hidden))
        return Outlook(outlook.paths, errors, inputs, hidden * (track.age + CELL / 2))

    def _rebuild(self, newer: Array, older: Array, hidden: np.ndarray) -> Array:
        """The inputs without a sensor that explain the motion from one cell to the next."""
        game, at = self._game, self._track.columns
        middle, rate = (newer + older) / 2, (newer - older) / CELL
        place = (middle[at.errors] + middle[at.reference] * (game.acts_on == "state"))[None]
        (f,), (g,) = game.drift_and_input(place)
        motion = rate[at.errors] + rate[at.reference] - f - g @ middle[at.inputs]
        motion -= game.disturbance_input(place)[0] @ middle[at.disturbances]
        if not (np.isfinite(motion).all() and np.isfinite(g).all()):
            return np.full(len(hidden), np.nan)
        return np.asarray(np.linalg.lstsq(g[:, hidden], motion, rcond=None)[0])
