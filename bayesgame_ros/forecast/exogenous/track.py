"""The last minute of all signals, as means over cells of equal length."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayesgame_ros._jit import compiled
from bayesgame_ros.game.model import Game
from bayesgame_ros.game.sample import Sample
from bayesgame_ros.inference.reference import (
    ReferenceTracker,
    moves_smoothly,
    new_reference_tracker,
    track_reference,
)
from bayesgame_ros.numerics import NANOSECONDS, Array, Mask, add_scaled, copy_into

CELL = 0.05
"""Seconds. Cells begin at the multiples of this, on the samples' clock."""
GAP = 0.25
"""A longer pause between two samples is a gap."""
FADING = 20.0
"""Seconds over which a cell's weight in a fit falls to 1/e."""
ROUNDING = 1e-12
"""Means of equal values differ by less than this share."""
BATCH = 256
"""The most samples that wait to be taken in together."""

_CELL = round(CELL * NANOSECONDS)
_NEVER = -(2**62)
_CELLS = round(3 * FADING / CELL)


class Columns(NamedTuple):
    errors: slice
    inputs: slice
    """Zero where there is no sensor."""
    reference: slice
    disturbances: slice
    glide: slice
    """The reference without its steps."""
    stepped: slice
    """Above zero in a cell that holds a step."""


class Track:
    """`cells` has the newest last, and a row of NaN for each gap. `catch_up` brings it to date."""

    def __init__(self, game: Game) -> None:
        n, self._game = game.states, game
        ends = np.cumsum([0, n, game.inputs, n, game.disturbance_size, n, 1]).tolist()
        self.columns = Columns(*map(slice, ends, ends[1:]))
        self.cells: Array = np.zeros((0, ends[-1]))
        self._reference, self._stamp = new_reference_tracker(n), np.array(_NEVER)
        self._last, self._open = np.zeros((2, ends[-1]))
        self._waiting: list[Sample] = []

    @property
    def gliding(self) -> bool:
        """Whether the reference is in motion, rather than resting or stepping."""
        return moves_smoothly(self._reference)

    @property
    def age(self) -> float:
        """Seconds from the middle of the newest cell to the newest sample."""
        return CELL / 2 + int(self._stamp) % _CELL / NANOSECONDS

    def since_gap(self) -> Array:
        gaps = np.flatnonzero(np.isnan(self.cells[:, 0]))
        return self.cells[gaps[-1] + 1 if len(gaps) else 0 :]

    def observe(self, sample: Sample) -> None:
        self._waiting.append(sample)
        if len(self._waiting) >= BATCH:
            self.catch_up()

    def catch_up(self) -> None:
        samples, self._waiting = self._waiting, []
        if not samples:
            return
        stamps = np.array([sample.stamp for sample in samples])
        intervals = np.diff(stamps, prepend=self._stamp) / NANOSECONDS
        intervals[(intervals < 0) | (intervals > GAP)] = math.inf
        self._stamp[...], rows, at = stamps[-1], self._rows(samples), self.columns
        _unwrap(self._reference, self._game.angles, intervals, rows, at.reference.start, self._last)
        phases = stamps % _CELL / NANOSECONDS
        closed = _average(intervals, phases, rows, self._last, self._open)
        self.cells = np.concatenate([self.cells, closed])[-_CELLS:]

    def memory(self) -> dict[str, np.ndarray]:
        """Views of all that is kept. Only `cells` varies in length."""
        reference = self._reference
        return {
            "cells": self.cells,
            "stamp": self._stamp,
            "last_sample": self._last,
            "open_cell": self._open,
            "reference": reference.position,
            "reference_largest_change": reference.largest_change,
            "reference_rested": reference.status["seconds_at_rest"],
            "reference_stepped": reference.status["was_step"],
        }

    def _rows(self, samples: Sequence[Sample]) -> Array:
        game, at = self._game, self.columns
        rows = np.zeros((len(samples), len(self._last)))
        rows[:, : at.inputs.stop], rows[:, at.reference] = tabulate(game, samples)
        if samples[0].disturbances is not None and game.disturbance_size:
            rows[:, at.disturbances] = [sample.disturbances for sample in samples]
        return np.nan_to_num(rows)


def tabulate(game: Game, samples: Sequence[Sample]) -> tuple[Array, Array]:
    """Rows [error, inputs], with NaN where there is no sensor; and the references."""
    rows, none = np.full((len(samples), game.states + game.inputs), np.nan), np.zeros(game.states)
    references = np.array([none if s.reference is None else s.reference for s in samples], float)
    rows[:, : game.states] = game.error(np.array([s.state for s in samples]), references)
    for i, role in enumerate(game.roles):
        if samples[0].inputs[i] is not None:
            rows[:, game.states :][:, role.inputs] = [s.inputs[i] for s in samples]
    return rows, references


def fading(count: int) -> Array:
    """The weights of the last cells."""
    return np.exp(np.arange(1.0 - count, 1) * CELL / FADING)


def resample(cells: Array, first: float, count: int) -> Array:
    """The cubics through four rows each, at the positions first, first + 1 and so on."""
    whole, x = int(first // 1), first % 1
    rows = np.clip(whole + np.add.outer(np.arange(count), np.arange(-1, 3)), 0, len(cells) - 1)
    a, b, c = x + 1, x - 1, x - 2
    weights = np.array([-x * b * c / 6, a * b * c / 2, -a * x * c / 2, a * x * b / 6])
    return np.asarray(np.tensordot(weights, cells[rows], (0, 1)))


@compiled
def _unwrap(
    reference: ReferenceTracker,
    angles: Mask,
    intervals: Array,
    rows: Array,
    column: int,
    last: Array,
) -> None:
    """Unwrap each row's reference, and fill in its glide and whether it stepped."""
    n = len(angles)
    glide = last[-1 - n : -1].copy()
    for row, interval in zip(rows, intervals):
        before = reference.position.copy()
        track_reference(reference, row[column : column + n], angles, interval)
        copy_into(row[column : column + n], reference.position)
        add_scaled(glide, 1.0, reference.increment)
        copy_into(row[-1 - n : -1], glide)
        for j in range(n if reference.increment[n] == 0 else 0):
            row[-1] += reference.position[j] != before[j]


@compiled
def _average(intervals: Array, phases: Array, rows: Array, last: Array, total: Array) -> Array:
    """The means of the cells that these rows close, with straight lines between the rows."""
    closed, count = np.empty((len(rows) * (2 + int(GAP / CELL)), len(last))), 0
    for row, interval, phase in zip(rows, intervals, phases):
        if interval == math.inf:
            closed[count].fill(np.nan)
            count += 1
            # A cell that began before this row has no mean, and counts as part of the gap. A guess
            # at it would be an outlier, which spoils the fits to smooth signals until it has faded.
            total.fill(np.nan if phase > 0 else 0.0)
        elif interval > 0:
            done = 0.0
            for later in range(round((interval - phase) / CELL + 0.5 - 1e-8), -1, -1):
                end = interval - phase - (later - 1) * CELL if later else interval
                share = (done + end) / 2 / interval
                add_scaled(total, (end - done) / CELL * (1 - share), last)
                add_scaled(total, (end - done) / CELL * share, row)
                done = end
                if later:
                    copy_into(closed[count], total)
                    count += 1
                    total.fill(0.0)
        copy_into(last, row)
    return closed[:count]
