"""Scores past forecasts against what then happened."""

from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from bayesgame_ros._jit import lean
from bayesgame_ros.forecast.exogenous.track import BATCH, GAP, tabulate
from bayesgame_ros.forecast.forecaster import Forecast
from bayesgame_ros.game.model import Game
from bayesgame_ros.game.sample import Sample
from bayesgame_ros.numerics import NANOSECONDS, Array, Indices

_MOST_PENDING = 1000
_STILL = NANOSECONDS // 4  # A reference that changes after resting this long has stepped.


class Coverage(NamedTuple):
    scored: int = 0
    inside: int = 0
    """Forecasts whose certified signals stayed inside the envelope at every point."""
    points: int = 0
    points_inside: int = 0
    interrupted: int = 0
    """Forecasts left unscored, because the reference stepped or the data stopped."""

    @property
    def share(self) -> float | None:
        return self.inside / self.scored if self.scored else None

    @property
    def point_share(self) -> float | None:
        return self.points_inside / self.points if self.points else None


class _Pending(NamedTuple):
    forecast: Forecast
    stamps: Indices
    path: Array


class Scorer:
    """Compares states, measured inputs and tracking errors with each forecast's envelope.

    `on_scored` is told of each whole forecast whether it held.
    """

    def __init__(self, game: Game, on_scored: Callable[[bool], None] = lambda held: None) -> None:
        self._game, self._on_scored = game, on_scored
        self._pending: deque[_Pending] = deque(maxlen=_MOST_PENDING)
        self._samples: list[Sample] = []
        """The last one that was compared, and those since."""
        self._moved, self._coverage, self._turning = 0, Coverage(), bool(game.angles.any())
        none = np.zeros(0, dtype=np.int64), np.zeros((0, 0))
        _interpolate(*none, *none)  # So that no forecast waits for the compiler.

    @property
    def coverage(self) -> Coverage:
        self.catch_up()
        return self._coverage

    @property
    def pending(self) -> int:
        """How many of the newest forecasts are still under way."""
        return len(self._pending)

    def add(self, forecast: Forecast) -> Array:
        """Score this forecast, which starts at the sample observed last.

        Returns the real path, shaped like one of its `curves`: NaN, until each point has passed.
        """
        self.catch_up()
        path = np.full((len(forecast.times), 2 * self._game.states + self._game.inputs), np.nan)
        if forecast.certified and self._samples:
            stamps = forecast.stamp + np.round(forecast.times * NANOSECONDS).astype(np.int64)
            self._pending.append(_Pending(forecast, stamps, path))
        return path

    def observe(self, sample: Sample) -> None:
        self._samples.append(sample)
        if len(self._samples) > BATCH:
            self.catch_up()

    def interrupt(self) -> None:
        self.catch_up()
        self._count(Coverage(interrupted=len(self._pending)))
        self._pending.clear()

    def catch_up(self) -> None:
        samples, self._samples = self._samples, self._samples[-1:]
        if len(samples) < 2:
            return
        stamps, n = np.array([sample.stamp for sample in samples]), self._game.states
        rows, references = tabulate(self._game, samples)
        intervals, moves = np.diff(stamps), (references[1:] != references[:-1]).any(axis=1)
        broken = (intervals < 0) | (intervals > GAP * NANOSECONDS)
        if moves.any():
            moments = stamps[1:][moves]
            broken[moves] |= np.diff(moments, prepend=self._moved) > _STILL
            self._moved = moments[-1]
        end = 1 + int(np.append(broken, True).argmax())
        states = rows[:end, :n] + references[:end]
        if self._turning:
            states[:, self._game.angles] = np.unwrap(states[:, self._game.angles], axis=0)
        self._advance(stamps[:end], np.hstack([states, rows[:end, n:], rows[:end, :n]]))
        if broken.any():
            self.interrupt()

    def _advance(self, stamps: Indices, rows: Array) -> None:
        n, pending = self._game.states, list(self._pending)
        self._pending.clear()
        for each in pending:
            seen = _interpolate(each.stamps, each.path, stamps, rows)
            if self._turning:  # Of all turns of an angle, the nearest to the forecast.
                mean, states = each.forecast.mean, each.path[:, :n]
                np.copyto(
                    states,
                    mean[:, :n] + self._game.error(states, mean[:, :n]),
                    where=self._game.angles,
                )
            if seen < len(each.stamps):
                self._pending.append(each)
            else:
                self._score(each.forecast, each.path)

    def _score(self, forecast: Forecast, path: Array) -> None:
        *_, lower, upper = forecast.curves
        outside = (path < lower) | (path > upper)
        outside[:, forecast.certified : -self._game.states] = False
        missed = outside.any(axis=1)
        self._count(Coverage(1, not missed.any(), len(missed), int(np.count_nonzero(~missed))))
        self._on_scored(not missed.any())

    def _count(self, gained: Coverage) -> None:
        self._coverage = Coverage(*(total + more for total, more in zip(self._coverage, gained)))


@lean
def _interpolate(wanted: Indices, path: Array, stamps: Indices, rows: Array) -> int:
    """Fill in the points of `path` that lie among the stamps. Returns how many have passed."""
    after = 0
    for t in range(len(wanted)):
        while after < len(stamps) and stamps[after] < wanted[t]:
            after += 1
        if after == len(stamps):
            return t
        before = max(after - 1, 0)
        share = (stamps[after] - wanted[t]) / max(stamps[after] - stamps[before], 1)
        for j in range(path.shape[1] if wanted[t] >= stamps[0] else 0):
            path[t, j] = rows[after, j] + share * (rows[before, j] - rows[after, j])
    return len(wanted)


def realised(game: Game, samples: Sequence[Sample], reference: Array) -> Array:
    """Errors plus `reference`, and inputs, with NaN where there is no sensor."""
    return tabulate(game, samples)[0] + np.append(reference, np.zeros(game.inputs))
