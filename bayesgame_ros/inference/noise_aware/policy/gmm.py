"""The generalised method of moments (GMM) with instruments, for one response at one delay.

With the variables x = [regressors, y] and h = [-β, 1], the residual is hᵀ x. Least squares would
be biased, since the regressors are noisy and depend on the player's own noise. The instruments z
share the signals with the residual but not the noise, so what they explain of it is misfit:

    J(β) = hᵀ A h / σ²(β)        A = Σ x zᵀ (Σ z zᵀ)⁻¹ Σ z xᵀ        posterior ∝ prior · exp(-J / 2)

σ² is the residual's variance at β itself, which makes this the continuously updated estimator. A
fixed σ² would favour the plant's own inverse, u = g⁺(ẋ - f), which fits any player exactly.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesgame_ros._jit import compiled, lean
from bayesgame_ros.inference.noise_aware.policy import tuning
from bayesgame_ros.inference.noise_aware.policy.moments import (
    LOW_PASS_WINDOWS,
    PLAIN,
    VARIANCE_FORMS,
    Moments,
    OrthonormalMoments,
)
from bayesgame_ros.inference.noise_aware.policy.regressors import RowMap, apply_map, map_products
from bayesgame_ros.numerics import (
    JITTER,
    TINY,
    Array,
    add_scaled,
    cholesky,
    cholesky_solve,
    dot,
    quadratic_form,
)

IMPOSSIBLE = -1e300
"""The log posterior of a fit that has failed."""

_ROUNDING = 1e-11  # Of a variance that is taken from sums of squares, relative to the signal's.
_CAP_SLACK = 1e-6  # The fit that set the variance's cap has just that variance, up to this.


class GmmProblem(NamedTuple):
    """The second moments of the variables x, which are all that a fit needs."""

    projected: Array
    """(variables, variables): A, their products as far as the instruments explain them."""
    covariances: Array
    """(VARIANCE_FORMS, variables, variables): three estimates C of their covariance. For white
    noise, each gives the same residual variance hᵀ C h. The largest is taken."""
    variance_floor: float
    """It is added to that variance."""
    instruments: int


class NoiseScale(NamedTuple):
    """J takes σ² = overdispersion · min(the residual's variance, variance_cap).

    A model thus gains nothing by scaling its residual down, as the plant's own inverse does, and
    nothing by adding noise for its misfit to hide in.
    """

    variance_cap: float
    """The most variance that a right model needs."""
    overdispersion: float
    """The factor by which even the best model's J exceeds what noise could give."""
    windows: float
    """The number of windows. Zero asks for a quick fit, with one step less."""


class GmmFit(NamedTuple):
    """The Laplace approximation of β's posterior."""

    coefficients: Array
    precision_factor: Array
    """The Cholesky factor of their precision."""
    variance: float
    """The residual's variance."""
    projected_square: float
    """hᵀ A h."""
    log_posterior: float
    """Its value at the mode, not normalised. `fit_model` also integrates the habits out of it."""


@compiled
def build_gmm_problem(
    moments: Moments,
    orthonormal: OrthonormalMoments,
    row_map: RowMap,
    lagged_weight: float,
    parameters: float,
    least_variance: float,
) -> GmmProblem:
    """Return the moments of the variables that `row_map` makes from the stacked row.

    `lagged_weight` weighs the moment conditions of the lagged features, against 1 for the exogenous
    ones. Each of the fitted `parameters` takes a degree of freedom from the noise.
    """
    size = len(row_map.terms)
    projected = np.zeros((size, size))
    moment = np.empty(size)
    counts = orthonormal.counts[0]
    for k in range(counts["all"]):
        apply_map(row_map, orthonormal.rows[k], moment)
        weight = 1.0 if k < counts["exogenous"] else lagged_weight
        for a in range(size):
            add_scaled(projected[a], weight * moment[a], moment)

    windows = moments.totals[0]["windows"]
    degrees = max(windows - parameters, 0.0)
    divisors = (
        max(degrees - 2, 1.0),  # PLAIN, as in the variance of Student's t.
        max(windows - LOW_PASS_WINDOWS * parameters, degrees / 2, 1.0) / LOW_PASS_WINDOWS,
        max(moments.totals[0]["feature_size"], TINY),  # WEIGHTED
    )
    covariances = np.empty((VARIANCE_FORMS, size, size))
    for form in range(VARIANCE_FORMS):
        map_products(row_map, moments.row_products[form], 1 / divisors[form], covariances[form])

    mean_square = covariances[PLAIN, size - 1, size - 1] * divisors[PLAIN] / max(windows, 1.0)
    return GmmProblem(
        projected=projected,
        covariances=covariances,
        variance_floor=variance_floor(mean_square, degrees) + least_variance,
        instruments=counts["all"],
    )


@lean
def variance_floor(mean_square: float, degrees: float) -> float:
    """Return the least noise variance to assume for a response, given the residual's degrees of
    freedom. It stands in until there are residuals to go by, and then fades to rounding."""
    early = tuning.EARLY_NOISE_SHARE**2 / (1 + degrees / tuning.EARLY_NOISE_WINDOWS) ** 4
    return mean_square * (early + _ROUNDING)


@compiled
def solve_gmm(
    problem: GmmProblem, prior_mean: Array, prior_precision: Array, start: Array, scale: NoiseScale
) -> GmmFit:
    """Return the mode of β (coefficients,) under a Gaussian prior, by Gauss-Newton from `start`.

        minimise   J(β) + (β - prior_mean)ᵀ prior_precision (β - prior_mean)

    After the first, each step also follows the slope of σ²(β).
    """
    size = len(prior_mean)
    h = residual_weights(start)
    step = np.empty(size)
    factor = np.empty((size, size))
    form, variance = _residual_variance(problem, h)
    for iteration in range(tuning.GAUSS_NEWTON_STEPS if scale.windows else tuning.QUICK_STEPS):
        sigma_squared = _sigma_squared(scale, variance)
        slope = _variance_slope(problem, scale, h, variance) if iteration > 0 else 0.0
        for a in range(size):
            step[a] = dot(h, problem.projected[a]) / sigma_squared
            step[a] -= slope * dot(h, problem.covariances[form, a])
            for b in range(size):
                step[a] += prior_precision[a, b] * (prior_mean[b] + h[b])
                factor[a, b] = problem.projected[a, b] / sigma_squared + prior_precision[a, b]
            factor[a, a] *= 1 + JITTER
        if not cholesky(factor):
            return _prior_alone(prior_mean, prior_precision, variance)
        cholesky_solve(factor, step)
        add_scaled(h[:size], -1.0, step)
        form, variance = _residual_variance(problem, h)

    projected_square = max(quadratic_form(problem.projected, h), 0.0)
    coefficients = np.empty(size)
    from_prior = step  # Its room is used again.
    for a in range(size):
        coefficients[a] = -h[a]
        from_prior[a] = coefficients[a] - prior_mean[a]
    objective = gmm_objective(scale, projected_square, variance)
    objective += quadratic_form(prior_precision, from_prior)
    return GmmFit(
        coefficients=coefficients,
        precision_factor=factor,
        variance=variance,
        projected_square=projected_square,
        log_posterior=-objective / 2,
    )


@lean
def gmm_objective(scale: NoiseScale, projected_square: float, variance: float) -> float:
    """Return J, plus a likelihood's penalty for a variance that is clearly too large."""
    too_large = max(variance / (tuning.CLEARLY_LARGER_VARIANCE * scale.variance_cap), 1.0)
    penalty = scale.windows / LOW_PASS_WINDOWS * math.log(too_large) / scale.overdispersion
    return projected_square / _sigma_squared(scale, variance) + penalty


@compiled
def residual_weights(coefficients: Array) -> Array:
    """Return h = [-β, 1]."""
    h = np.ones(len(coefficients) + 1)
    for a in range(len(coefficients)):
        h[a] = -coefficients[a]
    return h


@lean
def _sigma_squared(scale: NoiseScale, variance: float) -> float:
    return scale.overdispersion * min(variance, scale.variance_cap)


@lean
def _variance_slope(problem: GmmProblem, scale: NoiseScale, h: Array, variance: float) -> float:
    """Return -∂J/∂variance, with J held to what noise alone would give.

    With hardly more windows than instruments, the misfit and the variance are one and the same,
    and the slope says nothing.
    """
    if variance > scale.variance_cap * (1 + _CAP_SLACK):
        return 0.0
    spare_share = max(1 - problem.instruments / max(scale.windows, 1.0), 0.0)
    j_statistic = min(quadratic_form(problem.projected, h) / variance, problem.instruments)
    return spare_share * j_statistic / _sigma_squared(scale, variance)


@lean
def _residual_variance(problem: GmmProblem, h: Array) -> tuple[int, float]:
    """Return the form of the covariance with the largest residual variance, and that variance."""
    largest = 0.0
    chosen = PLAIN
    for form in range(VARIANCE_FORMS):
        variance = quadratic_form(problem.covariances[form], h)
        if variance > largest:
            largest = variance
            chosen = form
    return chosen, largest + problem.variance_floor


@compiled
def _prior_alone(prior_mean: Array, prior_precision: Array, variance: float) -> GmmFit:
    """Return the prior as the fit, for data that rounding has spoiled."""
    factor = prior_precision.copy()
    cholesky(factor)
    return GmmFit(
        coefficients=prior_mean.copy(),
        precision_factor=factor,
        variance=variance,
        projected_square=0.0,
        log_posterior=IMPOSSIBLE,
    )
