"""Noise-aware estimator, second step: what the players do, by instrumental variables.

Each output y (an input, or an entry of d) follows y = θᵀ ψ(e) + noise. The features z of the window
before serve as the instrument, since they share the signal with this window but not its noise.
With v = [ψ, y], the sums Σ z vᵀ, Σ z zᵀ and Σ v vᵀ are all that is remembered.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesgame_ros.inference.windows import SECOND_DIFFERENCE, Windows
from bayesgame_ros.numerics import Array, cholesky, compiled, copy_into, dot, lean, solve, whiten

_HUBER = 5.0  # A window further than this many deviations from the fit loses weight.
_SLOW = 0.75  # The pole of the filter under which slow, correlated residuals show.
_SLOW_GAIN = (1 + _SLOW) / (1 - _SLOW)  # How much that filter lowers the variance of white noise.
_REST_TUBE, _REST_TIME = 7.0, 1.0  # At rest: within so many noise deviations for so many seconds.
_REPLACED = 8.0  # A window makes the sums forget at most this many times what it brings.
PLAIN, SMOOTHED, WEIGHTED = range(3)

_CLOCK = np.dtype([(name, "f8") for name in ("memory", "still", "windows", "count", "weight")])


class PolicyModel(NamedTuple):
    """The features and the prior; these never change."""

    projection: Array
    """(features, candidates): makes ψ from the candidates."""
    mean: Array
    precision: Array
    """Of θ's independent prior: (outputs, features), as `mean` is."""
    least_variance: Array


class Policies(NamedTuple):
    clock: np.ndarray
    rest: Array
    """Rows: the anchor, the last two mean errors, their noise, and the largest error seen."""
    instrument: Array
    slow: Array
    cross: Array
    """Σ z vᵀ."""
    gram: Array
    """Σ z zᵀ as the covariance of `cross` needs it, and as forgetting needs it."""
    squares: Array
    """Σ v vᵀ: PLAIN, SMOOTHED and WEIGHTED by the size of the error."""
    variances: Array
    """Of each output's window mean, by each of those sums; then the largest of the three."""
    theta: Array
    information: Array
    factor: Array
    """θ's posterior precision for each output, and its Cholesky factor."""


def new_policies(model: PolicyModel, states: int, memory: float) -> Policies:
    outputs, features = model.mean.shape
    width = features + outputs
    clock = np.zeros(1, dtype=_CLOCK)
    clock["memory"] = memory
    information = model.precision[:, :, None] * np.eye(features)
    return Policies(
        clock,
        np.zeros((5, states)),
        np.zeros(features),
        np.zeros(width),
        np.zeros((features, width)),
        np.zeros((2, features, features)),
        np.zeros((3, width, width)),
        np.tile(model.least_variance, (4, 1)),
        model.mean.copy(),
        information,
        np.sqrt(information),
    )


@compiled
def learn(model: PolicyModel, state: Policies, windows: Windows) -> bool:
    """Learn from the window that just closed. False if the system rests, and nothing changed."""
    outputs, features = model.mean.shape
    clock, duration = state.clock[0], windows.clock[0]["duration"]
    v = np.empty(features + outputs)
    for a in range(features):
        v[a] = dot(model.projection[a], windows.mean)
    copy_into(v[features:], windows.mean[model.projection.shape[1] :])
    if windows.clock[0]["broken"]:  # With no window before it, this one is its own instrument.
        copy_into(state.instrument, v)
        windows.clock[0]["broken"] = 0
    moving = not _rests(state, windows.mean, duration)
    weight = _influence(state, v)
    if moving:
        for k in range(len(v)):
            state.slow[k] = _SLOW * state.slow[k] + (1 - _SLOW) * weight * v[k]
        if clock["memory"] < math.inf:
            _forget(state, duration / clock["memory"])
        _accumulate(state, v, weight)
        _fit(model, state)
        for k in range(outputs):
            for c in range(model.projection.shape[1]):
                windows.policy[k, c] = 0.0
                for a in range(features):
                    windows.policy[k, c] += state.theta[k, a] * model.projection[a, c]
    for a in range(features):
        state.instrument[a] = weight * v[a]
    return moving


@compiled
def find_trust(state: Policies, features: Array, trust: Array) -> None:
    """1 / √(1 + leverage) at each point: near 1 among the data, and near 0 far from them."""
    along = np.empty(features.shape[1])
    for c in range(len(trust)):
        leverage = 0.0
        for k in range(len(state.theta)):
            copy_into(along, features[c])
            leverage = max(leverage, whiten(state.factor[k], along) / state.variances[3, k])
        trust[c] = 1 / math.sqrt(1 + leverage)


@lean
def _rests(state: Policies, error: Array, duration: float) -> bool:
    """Whether the error has stayed within its own noise of one place."""
    rest, clock = state.rest, state.clock[0]
    clock["windows"] += 1
    left, nonzero = False, False
    for j in range(rest.shape[1]):
        if clock["windows"] > 2:
            bend = abs(error[j] - 2 * rest[1, j] + rest[2, j]) / SECOND_DIFFERENCE
            if clock["windows"] > 5:
                bend = min(bend, 4 * rest[3, j] + 1e-6 * rest[4, j])
            rest[3, j] += max(1 / (clock["windows"] - 2), 0.05) * (bend - rest[3, j])
        rest[2, j], rest[1, j], rest[4, j] = rest[1, j], error[j], max(rest[4, j], abs(error[j]))
        left |= abs(error[j] - rest[0, j]) > _REST_TUBE * rest[3, j] + 1e-4 * rest[4, j]
        nonzero |= error[j] != 0
    if left:
        copy_into(rest[0], error)
    clock["still"] = 0.0 if left else clock["still"] + duration
    return not nonzero or clock["still"] > max(_REST_TIME, 20 * duration)


@compiled
def _influence(state: Policies, v: Array) -> float:
    """Huber's weight for a window, from its largest standardised innovation."""
    outputs, features = state.theta.shape
    worst, along = _HUBER, np.empty(features)
    for k in range(outputs):
        copy_into(along, v)
        variance = state.variances[3, k] + whiten(state.factor[k], along)
        worst = max(worst, abs(v[features + k] - dot(state.theta[k], v)) / math.sqrt(variance))
    return _HUBER / worst if state.clock[0]["count"] > 2 else 1.0


@compiled
def _forget(state: Policies, age: float) -> None:
    """Discount the sums only along the direction that the new window measures again.

    With S = Σ z zᵀ and h = zᵀ S⁻¹ z, past instruments are multiplied by L = I - α z zᵀ S⁻¹ / h.
    Any such mix of valid moments is valid, and what is not excited is not forgotten.
    """
    z, features = state.instrument, len(state.instrument)
    direction = z.copy()
    solve(_factorise(state.gram[1]), direction)
    leverage = dot(z, direction)
    if not leverage > 0:
        return
    rate = min(1 - math.exp(-features * age), _REPLACED * leverage) / leverage
    _discount(state.cross, z, direction, rate)
    _discount(state.gram[1], z, direction, rate)
    _discount(state.gram[0], z, direction, rate)
    _discount(state.gram[0].T, z, direction, rate)
    kept = 1 - min(rate * leverage / features, 0.1 / features)
    for k in range(state.squares.size):
        state.squares.flat[k] *= kept
    state.clock[0]["count"] *= kept
    state.clock[0]["weight"] *= kept


@lean
def _discount(matrix: Array, z: Array, direction: Array, rate: float) -> None:
    for b in range(matrix.shape[1]):
        along = 0.0
        for a in range(len(z)):
            along += direction[a] * matrix[a, b]
        for a in range(len(z)):
            matrix[a, b] -= rate * z[a] * along


@lean
def _accumulate(state: Policies, v: Array, weight: float) -> None:
    z, size = state.instrument, dot(state.instrument, state.instrument)
    for a in range(len(z)):
        for b in range(len(v)):
            state.cross[a, b] += weight * z[a] * v[b]
        for b in range(len(z)):
            state.gram[0, a, b] += weight * z[a] * z[b]
            state.gram[1, a, b] += weight * z[a] * z[b]
    for a in range(len(v)):
        for b in range(len(v)):
            state.squares[PLAIN, a, b] += weight**2 * v[a] * v[b]
            state.squares[SMOOTHED, a, b] += state.slow[a] * state.slow[b]
            state.squares[WEIGHTED, a, b] += size * weight**2 * v[a] * v[b]
    state.clock[0]["count"] += 1
    state.clock[0]["weight"] += size


@compiled
def _factorise(gram: Array) -> Array:
    """The Cholesky factor of a sum that may still be singular."""
    trace = 1e-280
    for a in range(len(gram)):
        trace += gram[a, a]
    factor = gram.copy()
    for a in range(len(gram)):
        factor[a, a] += 1e-12 * trace
    cholesky(factor)
    return factor


@compiled
def _fit(model: PolicyModel, state: Policies) -> None:
    """Condition θ on Σ z y = (Σ z ψᵀ) θ + N(0, σ² Σ z zᵀ), with σ² taken at the new θ."""
    outputs, features = model.mean.shape
    root, moments = _factorise(state.gram[0]), np.empty((features + outputs, features))
    for b in range(features + outputs):
        for a in range(features):
            moments[b, a] = state.cross[a, b]
        whiten(root, moments[b])
    normal, unit = np.empty((features + outputs, features)), np.empty(features)
    for b in range(features + outputs):
        for a in range(features):
            normal[b, a] = dot(moments[b], moments[a])
    for k in range(outputs):
        theta, information, factor = state.theta[k], state.information[k], state.factor[k]
        for repeat in range(3):
            variance = state.variances[3, k]
            for a in range(features):
                for b in range(features):
                    information[a, b] = normal[a, b] / variance
                information[a, a] += model.precision[k, a] + 1e-13 * information[a, a]
                theta[a] = normal[features + k, a] / variance
                theta[a] += model.precision[k, a] * model.mean[k, a]
            copy_into(factor.ravel(), information.ravel())
            cholesky(factor)
            solve(factor, theta)
            if repeat < 2:
                fitted = float(features)  # How many of θ's dimensions the data have settled.
                for a in range(features):
                    unit.fill(0.0)
                    unit[a] = 1.0
                    fitted -= model.precision[k, a] * whiten(factor, unit)
                _find_variance(state, k, fitted, model.least_variance[k])


@lean
def _find_variance(state: Policies, k: int, fitted: float, least: float) -> None:
    """The noise of output k: the largest of three views, each exact for white noise.

    SMOOTHED shows noise that is correlated between windows, and WEIGHTED shows noise that grows
    with the error. Until there are residuals to go by, a tenth of the signal stands in.
    """
    theta, clock = state.theta[k], state.clock[0]
    y, count = len(theta) + k, clock["count"]
    free = max(count - fitted, 0.0)
    divisors = (
        max(free - 2, 1.0),
        max(count - _SLOW_GAIN * fitted, free / 2, 1.0) / _SLOW_GAIN,
        max(clock["weight"], 1e-300),
    )
    guess = 0.01 * state.squares[PLAIN, y, y] / count / (1 + free / 3) ** 3
    for view in range(3):
        squares = state.squares[view]
        residual = squares[y, y]
        for a in range(len(theta)):
            residual += theta[a] * (dot(theta, squares[a]) - 2 * squares[a, y])
        state.variances[view, k] = max(residual, 0.0) / divisors[view]
    largest = max(state.variances[0, k], state.variances[1, k], state.variances[2, k])
    state.variances[3, k] = largest + guess + least + 1e-11 * state.squares[PLAIN, y, y] / count
