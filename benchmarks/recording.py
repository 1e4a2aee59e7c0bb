"""A trial's samples as arrays, from which forecasts are made and against which they are scored."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayesgame_ros.game.sample import Sample
from bayesgame_ros.numerics import NANOSECONDS, Array, Mask

_RESTED = 0.25  # A reference that changes after resting for so many seconds has stepped.
_LONGEST_PAUSE = 0.25  # A longer pause in the samples, in seconds, is a gap.


class Recording(NamedTuple):
    """Each array has one row per sample."""

    times: Array
    """Seconds since the first sample."""
    states: Array
    inputs: Array
    """An input without a sensor is NaN."""
    references: Array
    disturbances: Array

    @property
    def errors(self) -> Array:
        return self.states - self.references

    def paths(self, starts: Array, horizon: Array) -> Array:
        """Return the real states, inputs and errors after each start: (starts, points, signals)."""
        signals = np.hstack([self.states, self.inputs, self.errors])
        return np.array([interpolate(start + horizon, self.times, signals) for start in starts])

    def uninterrupted(self, starts: Array, horizon: Array) -> Mask:
        """Mark the starts whose horizon meets neither a gap, the end nor a step after a rest."""
        moves = self.times[1:][np.diff(self.references, axis=0).any(axis=1)]
        steps = moves[np.diff(moves, prepend=0) > _RESTED]
        gaps = self.times[:-1][np.diff(self.times) > _LONGEST_PAUSE]
        breaks = np.union1d(steps, np.append(gaps, self.times[-1]) + 1e-6)
        next_break = breaks[np.searchsorted(breaks, starts, "right")]
        return np.asarray(next_break > starts + horizon[-1] + 1e-9)


def record(samples: Sequence[Sample]) -> Recording:
    stamps = np.array([sample.stamp for sample in samples])
    inputs = [np.hstack([np.nan if u is None else u for u in s.inputs]) for s in samples]
    disturbances = [[] if s.disturbances is None else s.disturbances for s in samples]
    return Recording(
        times=(stamps - stamps[0]) / NANOSECONDS,
        states=np.array([sample.state for sample in samples]),
        inputs=np.array(inputs),
        references=np.array([sample.reference for sample in samples]),
        disturbances=np.array(disturbances),
    )


def interpolate(wanted: Array, times: Array, values: Array) -> Array:
    """Interpolate each column of `values` linearly at the wanted times."""
    return np.column_stack([np.interp(wanted, times, column) for column in values.T])
