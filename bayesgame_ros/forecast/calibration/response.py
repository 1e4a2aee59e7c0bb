"""A second opinion that knows no model: how errors and inputs have followed from their own past.

It is a vector autoregression on the cells, driven by the reference and the disturbances.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bayesgame_ros._jit import lean
from bayesgame_ros.forecast.exogenous.outlook import Outlook
from bayesgame_ros.forecast.exogenous.track import CELL, ROUNDING, Track, fading, resample
from bayesgame_ros.numerics import NANOSECONDS, Array, Indices, dot

_LAGS = 6  # Cells: about a person's reaction time.
_RIDGE = 1e-3  # In cells' worth of data, for signals of unit size.
_REACH = 2.0  # A fit may be unstable, so no signal passes this many times its largest size.
_MOST_STEPS = 600


class _Fit(NamedTuple):
    middle: Array
    sizes: Array
    own: Indices
    outer: Indices
    """The columns that vary: errors and inputs, and reference and disturbances."""
    weights: Array
    """(own, a window of cells and 1), in units of `sizes` about `middle`."""
    reach: Array


class Response:
    """It is fitted anew once a second."""

    def __init__(self, track: Track) -> None:
        self._track, self._second = track, 0
        self._fit: _Fit | None = None
        _run(np.zeros((1, 1)), np.zeros((0, 1)), np.zeros(0))  # So no forecast waits for it.

    def refit(self, stamp: int) -> None:
        if self._fit is None or stamp // NANOSECONDS != self._second:
            self._fit = _fit(self._cells(0), self._track.columns.inputs.stop)
            self._second = stamp // NANOSECONDS

    def predict(self, outlook: Outlook, times: Array) -> Array | None:
        """(times, errors and inputs); None while the data are too few, or a step is too recent."""
        cells, width = self._cells(-_LAGS), self._track.columns.inputs.stop
        if self._fit is None or np.isnan(cells).any():
            return None
        middle, sizes, own, outer, weights, reach = self._fit
        now, steps = self._track.age / CELL, min(int(times[-1] / CELL) + 4, _MOST_STEPS)
        series = np.vstack([cells, np.zeros((steps, cells.shape[1]))])
        before = resample(cells[-3:, width:], 1 + now, 1)  # A knot earlier than now.
        knots = np.vstack([before, outlook.paths.mean(axis=0)])
        series[_LAGS:, width:] = resample(knots, 2 - now, steps)
        varying = np.concatenate([own, outer])
        scaled = np.ascontiguousarray((series - middle)[:, varying] / sizes[varying])
        _run(scaled, weights, reach)
        result, places = np.tile(middle[:width], (len(times), 1)), np.arange(steps - 2) * CELL
        for j, column in zip(own, resample(scaled, _LAGS - 1 + now, steps - 2).T):
            result[:, j] += sizes[j] * np.interp(times, places, column)
        return result

    def _cells(self, first: int) -> Array:
        cells, at = self._track.cells[first:], self._track.columns
        return np.where(cells[:, at.stepped] > 0, np.nan, cells[:, : at.disturbances.stop])


def _fit(cells: Array, width: int) -> _Fit | None:
    """Regresses the first `width` columns on all earlier cells, and on the others of their own."""
    known = cells[np.isfinite(cells[:, 0])]
    if len(known) <= _LAGS:
        return None
    middle, sizes = known.mean(axis=0), known.std(axis=0)
    varying = np.flatnonzero(sizes > ROUNDING * np.abs(middle))
    own, outer = varying[varying < width], varying[varying >= width]
    if not len(own):
        return None
    scaled = (cells - middle)[:, varying] / sizes[varying]
    windows = sliding_window_view(scaled, (_LAGS + 1, len(varying)))[:, 0]
    whole = np.isfinite(windows[:, :, 0].sum(axis=1))
    rows = np.ones((np.count_nonzero(whole), windows[0].size + 1))
    if len(rows) < rows.shape[1]:
        return None
    rows[:, :-1] = windows[whole].reshape(len(rows), -1)
    rows *= np.sqrt(fading(len(whole))[whole, None])
    squares = rows.T @ rows + _RIDGE * np.eye(rows.shape[1])
    targets = _LAGS * len(varying) + np.arange(len(own))
    features, weights = (
        np.delete(np.arange(len(squares)), targets),
        np.zeros((len(own), len(squares))),
    )
    normal = squares[features]
    weights[:, features] = np.linalg.solve(normal[:, features], normal[:, targets]).T
    reach = _REACH * np.nanmax(np.abs(scaled[:, : len(own)]), axis=0)
    return _Fit(middle, sizes, own, outer, weights, reach)


@lean
def _run(series: Array, weights: Array, reach: Array) -> None:
    """Fill in the first columns after the first rows. A cell's own weight is zero."""
    width = series.shape[1]
    for k in range(_LAGS, len(series)):
        for j in range(len(weights)):
            value = weights[j, -1]
            for lag in range(_LAGS + 1):
                value += dot(series[k - _LAGS + lag], weights[j, lag * width :])
            series[k, j] = min(max(value, -reach[j]), reach[j])
