"""One output's regression at one delay, by instrumental variables.

The variables are [ψ(t - delay), need, 1, y], all through the filter that whitens the noise. With
the coefficients β = [θ, feedforward, offset] and h = [-β, 1], the residual is hᵀ variables. The
instruments share the signals with it but not the noise, so what they explain of it is misfit:

    J(β) = hᵀ explained h / σ²(β)          posterior ∝ prior · exp(-J / 2)
"""

import math
from typing import NamedTuple

import numpy as np

from bayesgame_ros._jit import compiled, lean
from bayesgame_ros.inference.noise_aware.policy.moments import (
    PLAIN,
    SMOOTHED,
    SMOOTHING,
    WEIGHTED,
    Moments,
    Projection,
    RowShape,
    need_column,
    output_column,
)
from bayesgame_ros.inference.noise_aware.windowing.past import LAGS
from bayesgame_ros.numerics import Array, Indices, cholesky, dot, quadratic, solve

STENCIL = 4
"""A delay between two windows is interpolated from so many."""

_ROUNDING = 1e-11  # Of a variance that is taken from sums of squares, relative to the signal's.
_STEPS = 3
# Within one window, feedback can cancel a little of the noise, so the right explanation need not
# have the very least variance. With this many times the variance that is needed, it is not right.
_CLEARLY = 1.25


class Mix(NamedTuple):
    """Each variable as a weighted sum of `terms` entries of the row."""

    columns: Indices
    weights: Array
    terms: Indices


class Regression(NamedTuple):
    explained: Array
    views: Array
    """The variables' covariance, in the three views of the moments. For white noise, each view
    gives the same variance of the residual."""
    floor: float
    """Added to that variance."""
    moments: int


class Scale(NamedTuple):
    """J takes σ² = excess · min(the residual's variance, needed).

    An explanation thus gains nothing by scaling its residual down, as the plant's own inverse
    does; and nothing by adding noise for its misfit to hide in.
    """

    needed: float
    """The variance that a right explanation needs at most."""
    excess: float
    """The factor by which the best explanation's J exceeds what noise could give."""
    windows: float
    """How many. With zero, the fit is a quick one that ignores the slope of σ²."""


class Fitted(NamedTuple):
    coefficients: Array
    factor: Array
    """The Cholesky factor of their precision."""
    variance: float
    misfit: float
    """hᵀ explained h."""
    log_posterior: float
    """At the mode, and not normalised."""


@compiled
def mix_for(shape: RowShape, output: int, delay: float, whitening: Array) -> Mix:
    """`delay` is in windows. `whitening` holds the filter's LAGS coefficients."""
    features, most = shape.features, STENCIL + LAGS - 1
    mix = Mix(
        np.empty((features + 3, most), dtype=np.int64),
        np.empty((features + 3, most)),
        np.zeros(features + 3, dtype=np.int64),
    )
    kernel = np.zeros(most)
    first = _interpolate(shape.depth - LAGS + 1, delay, whitening, kernel)
    for age in range(most):
        for a in range(features):
            _append(mix, a, (first + age) * features + a, kernel[age])
    for lag in range(LAGS):
        _append(mix, features, need_column(shape, lag, output), whitening[lag])
        _append(mix, features + 2, output_column(shape, lag, output), whitening[lag])
    constant = whitening[0] + whitening[1] + whitening[2]
    _append(mix, features + 1, need_column(shape, 2 * LAGS, 0), constant)
    return mix


@lean
def _interpolate(windows: int, delay: float, whitening: Array, kernel: Array) -> int:
    """Lagrange's weights for a delay, convolved with the filter. Returns their first window."""
    points, delay = min(STENCIL, windows), min(delay, windows - 1)
    first = min(max(int(delay) - 1, 0), windows - points)
    for i in range(points):
        weight = 1.0
        for j in range(points):
            weight *= (delay - first - j) / (i - j) if j != i else 1.0
        for lag in range(LAGS):
            kernel[i + lag] += weight * whitening[lag]
    return first


@lean
def _append(mix: Mix, variable: int, column: int, weight: float) -> None:
    if abs(weight) > 1e-12:
        term = mix.terms[variable]
        mix.columns[variable, term], mix.weights[variable, term] = column, weight
        mix.terms[variable] += 1


@lean
def apply_mix(mix: Mix, row: Array, variables: Array) -> None:
    for a in range(len(variables)):
        total = 0.0
        for i in range(mix.terms[a]):
            total += mix.weights[a, i] * row[mix.columns[a, i]]
        variables[a] = total


@compiled
def regress(
    moments: Moments, projection: Projection, mix: Mix, trust: float, settled: float, least: float
) -> Regression:
    """`trust` weighs the moments from inside the loop. `settled` counts the coefficients that the
    data have settled, each of which takes a degree of freedom from the noise."""
    size, totals = len(mix.terms), moments.totals[0]
    explained, views = np.zeros((size, size)), np.empty((3, size, size))
    _explain(projection, mix, trust, np.empty(size), explained)
    count = totals["count"]
    free = max(count - settled, 0.0)
    divisors = (
        max(free - 2, 1.0),  # As in the variance of Student's t.
        max(count - SMOOTHING * settled, free / 2, 1.0) / SMOOTHING,
        max(totals["size"], 1e-300),
    )
    for view in (PLAIN, SMOOTHED, WEIGHTED):
        _mix_squares(moments.squares[view], mix, 1 / divisors[view], views[view])
    signal = views[PLAIN, size - 1, size - 1] * divisors[PLAIN] / max(count, 1.0)
    floor = noise_floor(signal, free) + least
    return Regression(explained, views, floor, projection.counts[0]["all"])


@lean
def noise_floor(signal: float, free: float) -> float:
    """Until there are residuals to go by, a tenth of the signal stands in, and fades quickly."""
    return signal * (0.1**2 / (1 + free / 3) ** 4 + _ROUNDING)


@lean
def _explain(projection: Projection, mix: Mix, trust: float, moment: Array, result: Array) -> None:
    counts = projection.counts[0]
    for k in range(counts["all"]):
        apply_mix(mix, projection.rows[k], moment)
        weight = 1.0 if k < counts["outside"] else trust
        for a in range(len(moment)):
            for b in range(len(moment)):
                result[a, b] += weight * moment[a] * moment[b]


@lean
def _mix_squares(triangle: Array, mix: Mix, factor: float, result: Array) -> None:
    for a in range(len(result)):
        for b in range(a + 1):
            total = 0.0
            for i in range(mix.terms[a]):
                for j in range(mix.terms[b]):
                    left, right = mix.columns[a, i], mix.columns[b, j]
                    entry = triangle[max(left, right), min(left, right)]
                    total += mix.weights[a, i] * mix.weights[b, j] * entry
            result[a, b] = result[b, a] = factor * total


@compiled
def fit(
    regression: Regression, mean: Array, precision: Array, start: Array, scale: Scale
) -> Fitted:
    """The mode of β under the prior N(mean, precision⁻¹), by Gauss-Newton.

    σ² is taken at β, and the steps follow its slope too. Otherwise a smaller residual would pass
    for a better fit, and the plant's own inverse has the smallest.
    """
    size = len(mean)
    h, step, factor = residual_weights(start), np.empty(size), np.empty((size, size))
    view, variance = _largest_view(regression, h)
    for repeat in range(_STEPS if scale.windows else 2):
        spread = _spread(scale, variance)
        pull = _pull(regression, scale, h, variance) if repeat else 0.0
        for a in range(size):
            step[a] = dot(h, regression.explained[a]) / spread
            step[a] -= pull * dot(h, regression.views[view, a])
            for b in range(size):
                step[a] += precision[a, b] * (mean[b] + h[b])
                factor[a, b] = regression.explained[a, b] / spread + precision[a, b]
            factor[a, a] *= 1 + 1e-13
        if not cholesky(factor):
            return _prior_alone(mean, precision, variance)
        solve(factor, step)
        for a in range(size):
            h[a] -= step[a]
        view, variance = _largest_view(regression, h)
    misfit, coefficients = max(quadratic(regression.explained, h), 0.0), h[:size]
    for a in range(size):
        coefficients[a] = -h[a]
        step[a] = coefficients[a] - mean[a]
    cost = badness(scale, misfit, variance) + quadratic(precision, step)
    return Fitted(coefficients, factor, variance, misfit, -cost / 2)


@lean
def badness(scale: Scale, misfit: float, variance: float) -> float:
    """J. A variance that is clearly too large also counts, as it would in a likelihood."""
    too_large = max(variance / (_CLEARLY * scale.needed), 1.0)
    likelihood = scale.windows / SMOOTHING * math.log(too_large) / scale.excess
    return misfit / _spread(scale, variance) + likelihood


@lean
def _spread(scale: Scale, variance: float) -> float:
    return scale.excess * min(variance, scale.needed)


@lean
def _pull(regression: Regression, scale: Scale, h: Array, variance: float) -> float:
    """-∂J/∂variance, held to what noise alone would give. With hardly more windows than moments,
    misfit and variance are one and the same, and the slope says nothing."""
    if variance > scale.needed * (1 + 1e-6):  # The fit that set it has just that, up to rounding.
        return 0.0
    spare = max(1 - regression.moments / max(scale.windows, 1.0), 0.0)
    misfit = min(quadratic(regression.explained, h) / variance, regression.moments)
    return spare * misfit / _spread(scale, variance)


@lean
def _largest_view(regression: Regression, h: Array) -> tuple[int, float]:
    """SMOOTHED shows noise that is still correlated, and WEIGHTED noise that grows with effort."""
    largest, chosen = 0.0, PLAIN
    for view in range(3):
        variance = quadratic(regression.views[view], h)
        if variance > largest:
            largest, chosen = variance, view
    return chosen, largest + regression.floor


@compiled
def _prior_alone(mean: Array, precision: Array, variance: float) -> Fitted:
    factor = precision.copy()
    cholesky(factor)
    return Fitted(mean.copy(), factor, variance, 0.0, -1e300)


@compiled
def residual_weights(coefficients: Array) -> Array:
    """h = [-β, 1]."""
    h = np.ones(len(coefficients) + 1)
    for a in range(len(coefficients)):
        h[a] = -coefficients[a]
    return h
