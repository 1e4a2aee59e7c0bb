"""Scores past forecasts against what then happened."""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayesgame_ros.forecast.forecaster import Forecast
from bayesgame_ros.game.model import Game
from bayesgame_ros.game.sample import Sample
from bayesgame_ros.numerics import NANOSECONDS, Array

_MOST_PENDING = 1000
_STILL = NANOSECONDS // 4  # A reference that changes after resting this long has stepped.
_GAP = NANOSECONDS // 4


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


class _Pending:
    """A forecast, and the two samples around each of its points that has passed."""

    def __init__(self, forecast: Forecast) -> None:
        self.forecast = forecast
        self.stamps: list[int] = [forecast.stamp + round(t * NANOSECONDS) for t in forecast.times]
        self.pairs: list[tuple[Sample, Sample]] = []


class Scorer:
    """Compares tracking errors and measured inputs, so a smoothly moving reference cancels out.

    It keeps two samples per forecast point, whatever the data's rate.
    """

    def __init__(self, game: Game) -> None:
        self._game = game
        self._pending: deque[_Pending] = deque(maxlen=_MOST_PENDING)
        self._last: Sample | None = None
        self._reference: list[float] = []
        self._moved = 0
        self._due = float("inf")
        self.coverage = Coverage()

    def add(self, forecast: Forecast) -> None:
        """Score this forecast, which starts at the sample observed last."""
        if forecast.certified and self._last is not None:
            self._pending.append(_Pending(forecast))
            self._advance(self._last, self._last)

    def observe(self, sample: Sample) -> None:
        last, self._last = self._last or sample, sample
        broken = not 0 <= sample.stamp - last.stamp <= _GAP
        reference = [] if sample.reference is None else np.asarray(sample.reference).tolist()
        if reference != self._reference:
            broken |= sample.stamp - self._moved > _STILL
            self._reference, self._moved = reference, sample.stamp
        if broken:
            self.interrupt()
        elif sample.stamp >= self._due:
            self._advance(last, sample)

    def interrupt(self) -> None:
        total = self.coverage.interrupted + len(self._pending)
        self.coverage = self.coverage._replace(interrupted=total)
        self._pending.clear()

    def _advance(self, before: Sample, after: Sample) -> None:
        self._due = float("inf")
        for pending in list(self._pending):
            stamps, pairs = pending.stamps, pending.pairs
            while len(pairs) < len(stamps) and stamps[len(pairs)] <= after.stamp:
                pairs.append((before, after))
            if len(pairs) < len(stamps):
                self._due = min(self._due, stamps[len(pairs)])
            else:
                self._pending.remove(pending)
                self._score(pending)

    def _score(self, pending: _Pending) -> None:
        forecast, (before, after) = pending.forecast, zip(*pending.pairs)
        shares = [
            (stamp - a.stamp) / max(b.stamp - a.stamp, 1)
            for stamp, a, b in zip(pending.stamps, before, after)
        ]
        first = realised(self._game, before, forecast.reference)
        path = first + np.c_[shares] * (realised(self._game, after, forecast.reference) - first)
        outside = (path < forecast.envelope_lower) | (path > forecast.envelope_upper)
        missed = outside[:, : forecast.certified].any(axis=1)
        gained = (1, not missed.any(), len(missed), int(np.count_nonzero(~missed)), 0)
        self.coverage = Coverage(*(total + more for total, more in zip(self.coverage, gained)))


def realised(game: Game, samples: Sequence[Sample], reference: Array) -> Array:
    """The samples as a forecast that holds `reference` sees them; NaN where there is no sensor."""
    rows = np.full((len(samples), game.states + game.inputs), np.nan)
    references = [np.zeros(game.states) if s.reference is None else s.reference for s in samples]
    errors = game.error(np.array([s.state for s in samples]), np.array(references))
    rows[:, : game.states] = errors + reference
    for i, role in enumerate(game.roles):
        if samples[0].inputs[i] is not None:
            rows[:, game.states :][:, role.inputs] = [s.inputs[i] for s in samples]
    return rows
