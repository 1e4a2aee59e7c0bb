"""A second opinion that knows no model: how errors and inputs have followed from their own past.

It is a vector autoregression on the cells, driven by the reference and the disturbances.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bayesgame_ros.forecast.outlook import Outlook
from bayesgame_ros.forecast.track import CELL, ROUNDING, Track, fading, resample
from bayesgame_ros.numerics import Array

_LAGS = 6  # Cells: about a person's reaction time.
_RIDGE = 1e-3  # In cells' worth of data, for signals of unit size.
_REACH = 2.0  # A fit may be unstable, so no signal passes this many times its largest size.
_MOST_STEPS = 600


def respond(track: Track, outlook: Outlook, times: Array) -> Array | None:
    """(times, errors and inputs); or None while the data are too few, or a step is too recent."""
    at = track.columns
    cells = np.where(track.cells[:, at.stepped] > 0, np.nan, track.cells[:, : at.disturbances.stop])
    if len(cells) <= _LAGS or np.isnan(cells[-_LAGS:]).any():
        return None
    known = cells[np.isfinite(cells[:, 0])]
    middle, sizes = known.mean(axis=0), known.std(axis=0)
    varies = np.flatnonzero(sizes > ROUNDING * np.abs(middle))
    own, outer = varies[varies < at.inputs.stop], varies[varies >= at.inputs.stop]
    cells = (cells[:, varies] - middle[varies]) / sizes[varies]
    weights = _fit(cells, len(own))
    if weights is None:
        return None
    now, steps = track.age / CELL, min(int(times[-1] / CELL) + 4, _MOST_STEPS)
    around = (outlook.paths.mean(axis=0)[:, outer - at.inputs.stop] - middle[outer]) / sizes[outer]
    before = resample(cells[-3:, len(own) :], 1 + now, 1)  # A knot earlier than now.
    series = np.vstack([cells[-_LAGS:], np.zeros((steps, len(varies)))])
    series[_LAGS:, len(own) :] = resample(np.vstack([before, around]), 2 - now, steps)
    reach = _REACH * np.nanmax(np.abs(cells[:, : len(own)]), axis=0)
    for k in range(steps):
        following = series[k : k + _LAGS + 1].ravel() @ weights[:-1] + weights[-1]
        series[k + _LAGS, : len(own)] = np.minimum(np.maximum(following, -reach), reach)
    knots = resample(series[:, : len(own)], _LAGS - 1 + now, steps - 2)
    result = np.tile(middle[: at.inputs.stop], (len(times), 1))
    for j, column in zip(own, knots.T):
        result[:, j] += sizes[j] * np.interp(times / CELL, np.arange(len(column)), column)
    return result


def _fit(cells: Array, own: int) -> Array | None:
    """The map from a window of cells, and 1, to the first `own` signals of its last cell."""
    if not own:
        return None
    windows = sliding_window_view(cells, (_LAGS + 1, cells.shape[1]))[:, 0]
    whole = np.isfinite(windows[:, :, 0].sum(axis=1))
    rows = np.ones((np.count_nonzero(whole), windows[0].size + 1))
    if len(rows) < rows.shape[1]:
        return None
    rows[:, :-1] = windows[whole].reshape(len(rows), -1)
    rows *= np.sqrt(fading(len(whole))[whole, None])
    squares = rows.T @ rows + _RIDGE * np.eye(rows.shape[1])
    targets = _LAGS * cells.shape[1] + np.arange(own)
    features, weights = np.delete(np.arange(len(squares)), targets), np.zeros((len(squares), own))
    weights[features] = np.linalg.solve(
        squares[features][:, features], squares[features][:, targets]
    )
    return weights
