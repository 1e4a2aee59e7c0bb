"""Continues signals from their own past, by an autoregression (AR) on their changes.

A signal that rests then stays, a ramp goes on, a sum of sines keeps swinging, and a random walk
stays with a spread that grows.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bayesgame_ros.forecast.exogenous.history import forgetting_weights
from bayesgame_ros.numerics import Array, Indices

_HIGHEST_ORDER = 80  # This is 4 s. To tell slow sines apart, a model must see most of a period.
_ROWS_PER_COEFFICIENT = 2  # With fewer, the fit would follow the noise.
_RIDGE = 1e-12  # It is just above rounding, so that sines without noise can be solved for.
_BOOTSTRAP_BLOCKS = 64  # With both signs, that gives a path of its own to every third rollout.
_CLIP_RATIO = 2.0  # A fit may be unstable, so no change is more than this times the largest seen.
_HUGE = 1e100  # Products of an unstable fit's values stay finite below this.


class Autoregression(NamedTuple):
    """The model y[t] = Σ_k coefficients[k] y[t - order + k] + residuals[t]."""

    coefficients: Array
    """(order,), with that of the oldest lag first. It is empty for white noise."""
    residuals: Array
    """(bins,), with NaN where a lag is missing."""


def bootstrap_futures(changes: Array, count: int) -> Array:
    """Return equally likely futures of the changes: (bins, signals) -> (paths, count, signals).

        future[t] = prediction[t] ± Σ_{k ≤ t} impulse_response[t - k] · residuals[start + k]

    This is a block bootstrap of the residuals, with antithetic signs. Each signal has its own AR
    model, but all take the same block, so their errors keep their relation. NaN marks a gap.
    """
    signals = changes.shape[1]
    prediction = np.zeros((count, signals))
    impulse_response = np.zeros((count, signals))
    residuals = np.zeros(changes.shape)
    for j in np.flatnonzero(np.nan_to_num(changes).any(axis=0)):
        model = fit_autoregression(np.ascontiguousarray(changes[:, j]))
        residuals[:, j] = model.residuals
        prediction[:, j], impulse_response[:, j] = _run(model.coefficients, changes[:, j], count)

    is_informative = np.isfinite(residuals).all(axis=1) & residuals.any(axis=1)
    residuals = residuals[is_informative]
    if not len(residuals):
        return prediction[None]
    errors = _propagate_blocks(residuals, impulse_response)
    limit = _CLIP_RATIO * np.nanmax(np.abs(changes), axis=0)
    return np.clip(prediction + np.concatenate([errors, -errors]), -limit, limit)


def fit_autoregression(series: Array) -> Autoregression:
    """Fit an AR model by forward-backward least squares, with exponential forgetting.

    Predicting backwards in time as well as forwards doubles the data. A fit of order p to N rows
    understates the variance of new errors by (N + p) / (N - p), which is Akaike's final prediction
    error. The residuals are scaled up by that, and a fit that then gains nothing is dropped.
    """
    bins = np.arange(len(series))
    last_gap = np.maximum.accumulate(np.where(np.isnan(series), bins, -1))
    run_length = bins - last_gap  # How many values in a row are known, up to each bin.
    order, rows = _highest_order(series, run_length)

    is_complete = run_length[order:] > order
    windows = sliding_window_view(series, order + 1)[is_complete]
    weights = forgetting_weights(len(is_complete))[is_complete, None]
    windows *= np.sqrt(weights) / np.nanmax(np.abs(series))
    gram = windows.T @ windows
    backward_gram = gram[::-1, ::-1]
    gram += backward_gram + _RIDGE * gram.max() * np.eye(order + 1)
    coefficients = np.linalg.solve(gram[:-1, :-1], gram[:-1, -1])

    total_squares = gram[-1, -1]
    residual_squares = total_squares - coefficients @ gram[:-1, -1]
    inflation = (rows + order) / (rows - order)
    if not residual_squares * inflation < total_squares:
        return Autoregression(coefficients=np.zeros(0), residuals=series)
    residuals = np.correlate(series, np.append(-coefficients, 1), "valid") * np.sqrt(inflation)
    return Autoregression(
        coefficients=np.asarray(coefficients, dtype=float),
        residuals=np.append(np.full(order, np.nan), residuals),
    )


def _highest_order(series: Array, run_length: Indices) -> tuple[int, int]:
    """Return the highest order that the data allow, and how many rows with motion it has.

    The order that predicts a single step best would see too little for the steps after it.
    """
    orders = np.arange(min(_HIGHEST_ORDER, run_length[-1]) + 1)
    moving_runs = np.sort(run_length[np.abs(series) > 0])
    rows = len(moving_runs) - np.searchsorted(moving_runs, orders, side="right")
    order = int(np.count_nonzero(rows >= _ROWS_PER_COEFFICIENT * orders)) - 1
    return order, int(rows[order])


def _run(coefficients: Array, series: Array, count: int) -> tuple[Array, Array]:
    """Return the `count` values that follow the series, and as many of the impulse response."""
    order = len(coefficients)
    values = np.zeros((order + count, 2))  # One recursion serves both, with a column for each.
    values[:order, 0] = series[len(series) - order :]
    values[order, 1] = 1.0
    if order:
        with np.errstate(over="ignore", invalid="ignore"):
            for t in range(count):
                values[order + t] += coefficients @ values[t : order + t]
    future = np.clip(np.nan_to_num(values[order:]), -_HUGE, _HUGE)
    return future[:, 0], future[:, 1]


def _propagate_blocks(residuals: Array, impulse_response: Array) -> Array:
    """Return the errors that evenly spaced blocks of residuals cause: (blocks, count, signals)."""
    steps = np.arange(len(impulse_response))
    starts = np.linspace(0, len(residuals), _BOOTSTRAP_BLOCKS, endpoint=False).astype(int)
    blocks = residuals[(starts[:, None] + steps) % len(residuals)]
    lags = steps[:, None] - steps
    convolution = np.where(lags >= 0, impulse_response.T[:, np.maximum(lags, 0)], 0.0)
    return np.asarray((convolution @ blocks.T).T)
