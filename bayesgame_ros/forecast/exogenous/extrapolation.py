"""Continues signals from their own past, by autoregression on their changes.

A signal that rests then stays, a ramp goes on, a sum of sines keeps swinging, and a random walk
stays with a spread that grows.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bayesgame_ros.forecast.exogenous.track import CELL, FADING, fading
from bayesgame_ros.numerics import Array

_LONGEST = 80  # Cells. To tell slow sines apart, a predictor must see most of a period.
_ROWS_PER_COEFFICIENT = 2
_RIDGE = 1e-12  # Just above rounding, so that sines without noise can be solved for.
_ORIGINS = 64
_REACH = 2.0  # A fit may be unstable, so no change is more than this many times the largest seen.


def extrapolate(changes: Array, count: int) -> Array:
    """Equally likely futures of (cells, signals) changes: (paths, count, signals).

    They are the prediction, plus and minus what the predictor missed on stretches of the past. All
    signals take the same stretch, so their misses keep their relation. NaN marks a gap.
    """
    ahead, responses = np.zeros((2, count, changes.shape[1]))
    shocks = np.zeros(changes.shape)
    for j in np.flatnonzero(np.nan_to_num(changes).any(axis=0)):
        coefficients, shocks[:, j] = _fit(np.ascontiguousarray(changes[:, j]))
        ahead[:, j], responses[:, j] = _continue(coefficients, changes[:, j], count)
    shocks = shocks[np.isfinite(shocks).all(axis=1) & shocks.any(axis=1)][-round(FADING / CELL) :]
    if not len(shocks):
        return ahead[None]
    origins = np.linspace(0, len(shocks), _ORIGINS, endpoint=False).astype(int)
    stretches = shocks[(origins[:, None] + np.arange(count)) % len(shocks)]
    lags = np.arange(count)[:, None] - np.arange(count)
    spreading = responses.T[:, np.maximum(lags, 0)] * (lags >= 0)
    misses = (spreading @ stretches.T).T
    reach = _REACH * np.nanmax(np.abs(changes), axis=0)
    return np.clip(ahead + np.concatenate([misses, -misses]), -reach, reach)


def _fit(series: Array) -> tuple[Array, Array]:
    """a of y[t] = Σ a[k] y[t - order + k] + shock[t], and the shocks.

    Least squares runs forwards and backwards in time, which doubles the data. The order is as high
    as the data allow: the one that predicts a single step best sees too little for the steps after.
    The shocks are scaled to Akaike's final prediction error, and if that is no gain, a is empty.
    """
    cells = np.arange(len(series))
    unbroken = cells - np.maximum.accumulate(np.where(np.isnan(series), cells, -1))
    moving = np.sort(unbroken[np.abs(series) > 0])
    orders = np.arange(min(_LONGEST, unbroken[-1]) + 1)
    rows = len(moving) - np.searchsorted(moving, orders, side="right")
    order = int(np.count_nonzero(rows >= _ROWS_PER_COEFFICIENT * orders)) - 1
    usable = unbroken[order:] > order
    windows = sliding_window_view(series, order + 1)[usable]
    windows *= np.sqrt(fading(len(usable))[usable, None]) / np.nanmax(np.abs(series))
    squares = windows.T @ windows
    squares += squares[::-1, ::-1] + _RIDGE * squares.max() * np.eye(order + 1)
    coefficients = np.linalg.solve(squares[:-1, :-1], squares[:-1, -1])
    left = squares[-1, -1] - coefficients @ squares[:-1, -1]
    optimism = (rows[order] + order) / (rows[order] - order)
    if not left * optimism < squares[-1, -1]:
        return np.zeros(0), series
    shocks = np.correlate(series, np.append(-coefficients, 1), "valid") * np.sqrt(optimism)
    return np.asarray(coefficients, float), np.append(np.full(order, np.nan), shocks)


def _continue(coefficients: Array, series: Array, count: int) -> Array:
    """What follows the series, and what follows a unit shock: (2, count)."""
    order = len(coefficients)
    values = np.zeros((order + count, 2))
    values[:order, 0], values[order, 1] = series[len(series) - order :], 1.0
    with np.errstate(over="ignore", invalid="ignore"):
        for t in range(count if order else 0):
            values[order + t] += coefficients @ values[t : order + t]
    return np.clip(np.nan_to_num(values[order:].T), -1e100, 1e100)
