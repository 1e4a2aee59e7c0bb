"""Fits the variance of the real errors, and gives each past forecast a nonconformity score.

An entry is one time ahead of one signal. Each has its own fit over the past forecasts. In the
compiled loops, k counts the forecasts and c the entries.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesgame_ros._jit import compiled
from bayesgame_ros.forecast.correction.archive import ErrorTable, flatten
from bayesgame_ros.numerics import Array

_SCORING_STEPS = 3  # The conformal scale makes up for what Fisher scoring has left by then.
_SMALLEST_RATIO = (
    0.1  # One step may overshoot, so it shrinks a variance to no less than this share.
)
_TINY = 1e-60  # It keeps 0 / 0 out of entries that have no data or no spread.


class ErrorModel(NamedTuple):
    """How far the real path tends to lie from the corrected mean."""

    std: Array
    """(times, signals): the standard deviation σ of the present forecast's error."""
    residuals: Array
    """(past forecasts, times, signals): each error over the σ that the other forecasts would give
    it. It is zero where nothing was observed."""
    scores: Array
    """(past forecasts,): the nonconformity score of each, which is its largest |residual|."""
    observed_share: Array
    """(past forecasts,): how much of each one's horizon has been observed."""


def fit_error_variance(table: ErrorTable) -> ErrorModel:
    """Fit the excess variance b ≥ 0 of each time and signal by weighted maximum likelihood.

        error ~ N(0, σ²),    σ² = rollouts' variance + b

    The residuals take the place of the table's errors.
    """
    excess = _fit_and_standardise(
        flatten(table.error), flatten(table.weight), flatten(table.variance)
    )
    present_variance = table.variance[-1]
    residuals = table.error[:-1]
    return ErrorModel(
        std=np.sqrt(present_variance + excess.reshape(present_variance.shape)),
        residuals=residuals,
        scores=np.maximum(residuals.max(axis=(1, 2)), -residuals.min(axis=(1, 2))),
        observed_share=table.observed_share,
    )


def warm_up() -> None:
    """Run the compiled code once, so that no forecast waits for it."""
    error, weight, variance = np.ones((3, 1, 2))
    _fit_and_standardise(error, weight, variance)


@compiled
def _fit_and_standardise(error: Array, weight: Array, variance: Array) -> Array:
    """Return the excess variance b of each entry, and divide each error by its leave-one-out σ.

    Fisher scoring starts from the mean square error, and repeats

        b ← Σ p (error² - variance) / Σ p,    p = weight / (variance + b)².
    """
    forecasts, entries = error.shape
    excess = np.zeros(entries)
    previous = np.zeros(entries)
    total = np.empty(entries)
    information = np.empty(entries)
    for step in range(1 + _SCORING_STEPS):
        total.fill(0.0)
        information.fill(_TINY**2)
        for k in range(forecasts):
            for c in range(entries):
                precision = weight[k, c]
                square = error[k, c] ** 2
                if step > 0:
                    precision /= (variance[k, c] + excess[c]) ** 2
                    square -= variance[k, c]
                total[c] += precision * square
                information[c] += precision
        for c in range(entries):
            previous[c] = excess[c]
            excess[c] = max(total[c] / information[c], _SMALLEST_RATIO * excess[c], _TINY)

    # A large error has raised its own σ, which the next one cannot do. So that part is taken out.
    for k in range(forecasts):
        for c in range(entries):
            precision = weight[k, c] / (variance[k, c] + previous[c]) ** 2
            surplus = error[k, c] ** 2 - variance[k, c] - excess[c]
            influence = precision * surplus / max(information[c] - precision, _TINY**2)
            influence = min(max(influence, 0.0), (1 - _SMALLEST_RATIO) * excess[c])
            error[k, c] /= math.sqrt(variance[k, c] + (excess[c] - influence))
    return excess
