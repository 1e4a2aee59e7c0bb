"""Learns the filter that makes a player's slow noise white, as in Cochrane and Orcutt's method.

The residual ε is fitted by an autoregression on its last two windows. All variables of the
regression then pass through the filter [1, -a₁, -a₂], which leaves their relation as it is.

A real hand is the exception. It leaves a large and very smooth residual, which the study of manual
control calls the remnant. A filter that whitens it would rest the fit on the quickest motion alone,
where a person is least like a linear law, and would find delays that are far too short. So a
remnant is not filtered, and it marks the player as a person for the priors of the habits.
"""

from collections.abc import Callable

import numpy as np

from bayesgame_ros._jit import compiled, lean
from bayesgame_ros.game.habits import FEEDFORWARD, OFFSET
from bayesgame_ros.inference import levels
from bayesgame_ros.inference.noise_aware.policy import tuning
from bayesgame_ros.inference.noise_aware.policy.estimate import Regression, response_mean_square
from bayesgame_ros.inference.noise_aware.policy.gmm import residual_weights, variance_floor
from bayesgame_ros.inference.noise_aware.policy.moments import (
    LOW_PASS_WINDOWS,
    LOW_PASSED,
    PLAIN,
    OrthonormalMoments,
    response_column,
)
from bayesgame_ros.inference.noise_aware.policy.regressors import map_variables, pure_lag
from bayesgame_ros.inference.noise_aware.windowing.recent import FILTER_TAPS
from bayesgame_ros.numerics import TINY, Array, Indices, dot

_BOX_PIERCE_CRITICAL = levels.critical_chi_square(levels.FINDING, FILTER_TAPS - 1)


def learn_prewhitening(
    regression: Regression, fit_policy: Callable[[], None], fit_noise: Callable[[], None]
) -> None:
    """Learn each response's filter from the residual of a fit that has none.

        ε(t) = a₁ ε(t-1) + a₂ ε(t-2) + white noise        whitening = [1, -a₁, -a₂]

    A filter can hide a poor fit, an offset or a false feedforward, which would then confirm it. So
    the offset is left free, and feedforward stays only if it makes the white noise smaller.
    The two callables are `fit_policy` and `fit_noise_model`, bound to this regression.
    """
    estimate = regression.estimate

    def fit_unfiltered(models: Indices) -> Array:
        """Fit these models and then their noise. Return the variance of its white part."""
        _drop_filter_and_averaging(regression, models)
        fit_policy()
        fit_noise()
        return np.asarray(estimate.noise["variance"] / estimate.noise["low_frequency_gain"])

    models = estimate.best_model["model"].astype(int)
    models[np.isnan(regression.assumed.given_habits[:, OFFSET])] |= 1 << OFFSET
    plainer = models & ~(1 << FEEDFORWARD)
    if (plainer != models).any():
        plainer_is_better = fit_unfiltered(plainer) < fit_unfiltered(models)
        models = np.where(plainer_is_better, plainer, models)
    fit_unfiltered(models)
    _mark_remnants(regression)


def _mark_remnants(regression: Regression) -> None:
    """Mark each response whose noise, as it has just been fitted, is a person's remnant."""
    shape = regression.assumed.shape
    moments = regression.moments
    for k, noise in enumerate(regression.estimate.noise):
        if noise["predictable_share"] <= tuning.REMNANT_PREDICTABLE_SHARE:
            continue
        slow_power = noise["variance"] / (1 - noise["predictable_share"])
        residual_squares = moments.totals["windows"][0] * slow_power / noise["low_frequency_gain"]
        column = response_column(shape, 0, k)
        input_squares = moments.row_products[PLAIN, column, column]
        if residual_squares > tuning.REMNANT_INPUT_SHARE * input_squares:
            noise["is_remnant"] = True
            noise["variance"] = tuning.REMNANT_UNSEEN_POWER * slow_power


def _drop_filter_and_averaging(regression: Regression, models: Indices) -> None:
    """Make the next fit take these models as certain, the noise as white, and offsets as large."""
    estimate = regression.estimate
    estimate.whitening[:, 1:] = 0
    estimate.noise["predictable_share"] = 0
    estimate.noise["lagged_weight"] = 1
    estimate.noise["is_remnant"] = False
    estimate.fit["offset_share"] = 1
    estimate.best_model["model"] = models
    estimate.best_model["probability"] = 1
    estimate.covariance_from_other_models[:] = 0


@lean
def fit_noise_model(regression: Regression) -> None:
    """Fit each response's autoregression to the residual of its last fit, which had no filter."""
    for response in range(regression.assumed.shape.responses):
        _measure_offset(regression, response)
        _fit_autoregression(regression, response)


@lean
def _measure_offset(regression: Regression, response: int) -> None:
    """Note the share of the response's mean square by which the offset stands out of its band."""
    estimate = regression.estimate
    a = regression.assumed.shape.features + OFFSET
    squared_band = levels.BAND_SIGMAS**2 * estimate.covariance[response, a, a]
    beyond_band = estimate.coefficients[response, a] ** 2 - squared_band
    mean_square = response_mean_square(regression, response)
    stands_out = beyond_band > 0 and mean_square > 0
    estimate.fit[response]["offset_share"] = beyond_band / mean_square if stands_out else 0.0


@compiled
def _fit_autoregression(regression: Regression, response: int) -> None:
    """Set one response's filter by least squares, if Box and Pierce's test finds correlation."""
    estimate = regression.estimate
    noise = estimate.noise[response]
    products = regression.moments.row_products
    lagged = _lagged_residuals(regression, response)
    windows = regression.moments.totals[0]["windows"]
    degrees = max(windows - estimate.fit[response]["effective_parameters"], 0.0)
    mean_square = response_mean_square(regression, response)

    # c[i, j] = Σ ε(t - i) ε(t - j), in its lower triangle.
    c = np.empty((FILTER_TAPS, FILTER_TAPS))
    for i in range(FILTER_TAPS):
        for j in range(i + 1):
            c[i, j] = _bilinear(products[PLAIN], lagged[i], lagged[j])
    ridge = tuning.SMALLEST_WHITENED_SHARE * abs(c[0, 0])
    ridge += windows * variance_floor(mean_square, degrees)
    for i in range(FILTER_TAPS):
        c[i, i] += ridge
    determinant = c[1, 1] * c[2, 2] - c[2, 1] ** 2
    a1 = (c[1, 0] * c[2, 2] - c[2, 0] * c[2, 1]) / determinant
    a2 = (c[2, 0] * c[1, 1] - c[1, 0] * c[2, 1]) / determinant
    predictable = (a1 * c[1, 0] + a2 * c[2, 0]) / c[0, 0]

    is_significant = degrees * predictable > _BOX_PIERCE_CRITICAL and predictable < 1
    matters = predictable * c[0, 0] > tuning.HARMLESS_NOISE_SHARE * mean_square * windows
    if not (is_significant and matters):
        a1 = a2 = predictable = 0.0
    estimate.whitening[response, 1] = -a1
    estimate.whitening[response, 2] = -a2
    noise["variance"] *= 1 - predictable
    noise["predictable_share"] = predictable

    # Slow noise is in the past errors too. What the filter leaves of it biases the lagged features
    # as instruments, by an amount that more data do not shrink. So they count less.
    fed_back = _explained_by_lagged_features(regression.orthonormal, lagged[1:])
    squared_bias = tuning.WHITENING_ERROR**2 * predictable * fed_back
    noise["lagged_weight"] = 1 / (1 + squared_bias / (noise["variance"] + TINY))

    slow_power = LOW_PASS_WINDOWS * _bilinear(products[LOW_PASSED], lagged[0], lagged[0])
    noise["low_frequency_gain"] = slow_power / c[0, 0] if slow_power > c[0, 0] > 0 else 1.0


@compiled
def _lagged_residuals(regression: Regression, response: int) -> Array:
    """Return (FILTER_TAPS, width): the weights that make ε(t - lag) from the stacked row v."""
    h = residual_weights(regression.estimate.coefficients[response])
    delay = regression.estimate.delay[0]["estimate"] / regression.clock[0]["period"]
    weights = np.zeros((FILTER_TAPS, len(regression.moments.low_passed_row)))
    for lag in range(FILTER_TAPS):
        row_map = map_variables(regression.assumed.shape, response, delay, pure_lag(lag))
        for a in range(len(h)):
            for i in range(row_map.terms[a]):
                weights[lag, row_map.columns[a, i]] += h[a] * row_map.weights[a, i]
    return weights


@lean
def _explained_by_lagged_features(orthonormal: OrthonormalMoments, residuals: Array) -> float:
    """Return the residuals' sum of squares that the instruments from inside the loop explain."""
    total = 0.0
    for k in range(orthonormal.counts[0]["exogenous"], orthonormal.counts[0]["all"]):
        for lag in range(len(residuals)):
            total += dot(residuals[lag], orthonormal.rows[k]) ** 2
    return total


@lean
def _bilinear(triangle: Array, left: Array, right: Array) -> float:
    """Return leftᵀ M right for sparse vectors, from the symmetric M's lower triangle."""
    total = 0.0
    for a in range(len(left)):
        if left[a] != 0 or right[a] != 0:
            below = triangle[a, :a]
            total += left[a] * (dot(below, right) + triangle[a, a] * right[a])
            total += right[a] * dot(below, left)
    return total
