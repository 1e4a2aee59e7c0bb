"""How slow a player's noise is: an autoregression of the residual on its last two windows."""

from collections.abc import Callable

import numpy as np

from bayesgame_ros._jit import compiled, lean
from bayesgame_ros.inference import levels
from bayesgame_ros.inference.noise_aware.policy.behaviour import (
    FEEDFORWARD,
    OFFSET,
    Evidence,
    mean_square,
)
from bayesgame_ros.inference.noise_aware.policy.moments import (
    PLAIN,
    SMOOTHED,
    SMOOTHING,
    Projection,
    output_column,
)
from bayesgame_ros.inference.noise_aware.policy.regression import (
    mix_for,
    noise_floor,
    residual_weights,
)
from bayesgame_ros.inference.noise_aware.windowing.past import LAGS
from bayesgame_ros.numerics import Array, Indices, dot

_CRITICAL = float(levels.chi_square(levels.FINDING, LAGS - 1)[-1])
# Noise does not keep to windows, so the filter's coefficients are taken to be off by this share.
_LEFT = 0.5
_HARMLESS = 1e-4  # Slow noise with this share of the input's variance biases gains by no more.
_DEEPEST = 1e-3  # The filter keeps at least this share of the variance, or rounding would rule.


def relearn_colour(
    evidence: Evidence, refit: Callable[[], None], learn: Callable[[], None]
) -> None:
    """Learn the filter from a fit that has none. `refit` and `learn` are bound to the evidence.

    A filter can hide a poor fit, an offset or a false feedforward, which would then confirm it.
    So the offset is left free, and feedforward stays only if it makes the innovations smaller.
    """
    behaviour, noise = evidence.behaviour, evidence.behaviour.noise

    def innovations(explanation: Indices) -> Array:
        behaviour.whitening[:, 1:] = noise["predictable"] = behaviour.rivals[:] = 0
        noise["trust"] = noise["offset_share"] = behaviour.habits["weight"] = 1
        behaviour.habits["explanation"] = explanation
        refit()
        learn()
        return np.asarray(noise["variance"] / noise["colour"])

    best = behaviour.habits["explanation"].astype(int) | OFFSET * np.isnan(evidence.assumed.offset)
    if (best & FEEDFORWARD).any():
        plainer = best & ~FEEDFORWARD
        best = np.where(innovations(plainer) < innovations(best), plainer, best)
    innovations(best)


@lean
def learn_colour(evidence: Evidence) -> None:
    behaviour, shape = evidence.behaviour, evidence.assumed.shape
    for k in range(shape.outputs):
        signal = mean_square(evidence.moments, output_column(shape, 0, k))
        clear = behaviour.coefficients[k, -1] ** 2 - 2**2 * behaviour.covariance[k, -1, -1]
        behaviour.noise[k]["offset_share"] = clear / signal if clear > 0 and signal > 0 else 0.0
        _fit_autoregression(evidence, k, signal)


@compiled
def _fit_autoregression(evidence: Evidence, output: int, signal: float) -> None:
    """Box and Pierce's test decides whether the noise is whitened at all."""
    behaviour, squares = evidence.behaviour, evidence.moments.squares
    noise, whitening = behaviour.noise[output], behaviour.whitening[output]
    residuals = _lagged_residuals(evidence, output)
    c = np.empty((LAGS, LAGS))
    for i in range(LAGS):
        for j in range(i + 1):
            c[i, j] = _product(squares[PLAIN], residuals[i], residuals[j])
    count = evidence.moments.totals[0]["count"]
    free = max(count - noise["settled"], 0.0)
    floor = _DEEPEST * abs(c[0, 0]) + count * noise_floor(signal, free)
    c00, c11, c22 = c[0, 0] + floor, c[1, 1] + floor, c[2, 2] + floor
    determinant = c11 * c22 - c[2, 1] ** 2
    first = (c[1, 0] * c22 - c[2, 0] * c[2, 1]) / determinant
    second = (c[2, 0] * c11 - c[1, 0] * c[2, 1]) / determinant
    predictable = (first * c[1, 0] + second * c[2, 0]) / c00
    matters = predictable * c00 > _HARMLESS * signal * count
    if not (matters and free * predictable > _CRITICAL and predictable < 1):
        first = second = predictable = 0.0
    whitening[1], whitening[2] = -first, -second
    noise["variance"] *= 1 - predictable
    noise["predictable"] = predictable
    leak = _LEFT**2 * predictable * _fed_back(evidence.projection, residuals[1:])
    noise["trust"] = 1 / (1 + leak / (noise["variance"] + 1e-300))
    slow = SMOOTHING * _product(squares[SMOOTHED], residuals[0], residuals[0])
    noise["colour"] = slow / c00 if slow > c00 > 0 else 1.0


@lean
def _fed_back(projection: Projection, residuals: Array) -> float:
    """How much of past residuals the past errors hold. What whitening leaves of that is a bias,
    which more data do not shrink."""
    total = 0.0
    for k in range(projection.counts[0]["outside"], projection.counts[0]["all"]):
        for lag in range(len(residuals)):
            total += dot(residuals[lag], projection.rows[k]) ** 2
    return total


@compiled
def _lagged_residuals(evidence: Evidence, output: int) -> Array:
    """The weights that make the residual of each lag from a row."""
    behaviour = evidence.behaviour
    h = residual_weights(behaviour.coefficients[output])
    delay = behaviour.delay[0]["estimate"] / evidence.clock[0]["period"]
    weights = np.zeros((LAGS, len(evidence.moments.smoothed_row)))
    for lag in range(LAGS):
        only = np.zeros(LAGS)
        only[lag] = 1.0
        mix = mix_for(evidence.assumed.shape, output, delay, only)
        for a in range(len(h)):
            for i in range(mix.terms[a]):
                weights[lag, mix.columns[a, i]] += h[a] * mix.weights[a, i]
    return weights


@compiled
def _product(triangle: Array, left: Array, right: Array) -> float:
    """leftᵀ M right, from M's lower triangle."""
    total = 0.0
    for a in range(len(left)):
        if left[a] != 0 or right[a] != 0:
            below = triangle[a, :a]
            total += left[a] * (dot(below, right) + triangle[a, a] * right[a])
            total += right[a] * dot(below, left)
    return total
