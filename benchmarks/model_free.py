"""The baseline for forecasts: online regression with no model of the plant or the players.

Errors and measured inputs follow their last six values at 20 Hz, and the reference and the
disturbances, each of which follows its last eight. The envelope is the RMS of the last 150 scored
misses, scaled by the 95% quantile of their largest normalised miss.
"""

import numpy as np

from bayesgame_ros.numerics import Array

STEP, POINTS, EVERY = 0.05, 21, 4
_LAGS, _OUTER_LAGS, _KEPT, _RIDGE = 6, 8, 150, 1e-2


def forecast_all(own: Array, outer: Array) -> tuple[Array, Array]:
    """Mean and half-width from every fourth row that has a whole future: (starts, POINTS, own)."""
    means, reaches, misses = [], [], list[Array]()
    for now in range(0, len(own) - POINTS + 1, EVERY):
        means.append(_continue(own[: now + 1], outer[: now + 1]))
        scored = np.array(misses[: max(len(misses) - (POINTS - 1) // EVERY + 1, 0)][-_KEPT:])
        reaches.append(np.zeros(means[-1].shape))
        if len(scored):
            size = np.sqrt((scored**2).mean(axis=0)) + 1e-12
            reaches[-1] = size * np.quantile((np.abs(scored) / size).max(axis=(1, 2)), 0.95)
        misses.append(own[now : now + POINTS] - means[-1])
    return np.array(means), np.array(reaches)


def _continue(own: Array, outer: Array) -> Array:
    if len(own) <= 2 * _OUTER_LAGS:
        return np.tile(own[-1], (POINTS, 1))
    none = np.zeros((len(own) + POINTS - 1, 0))
    ahead = np.hstack([_extend(column[:, None], none, _OUTER_LAGS, 1e-6) for column in outer.T])
    return _extend(own, ahead, _LAGS, _RIDGE)[-POINTS:]


def _extend(series: Array, drive: Array, lags: int, ridge: float) -> Array:
    """Ridge regression on the series' lags and on the drive now and just before."""
    known, series = len(series), np.vstack([series, np.zeros((POINTS - 1, series.shape[1]))])

    def features(rows: np.ndarray) -> Array:
        past = [series[rows - lag] for lag in range(1, lags + 1)]
        return np.hstack([*past, drive[rows], drive[rows - 1]])

    x = features(np.arange(lags, known))
    weights = np.linalg.solve(x.T @ x + ridge * np.eye(x.shape[1]), x.T @ series[lags:known])
    for row in range(known, len(series)):
        series[row] = features(np.array([row])) @ weights
    return series
