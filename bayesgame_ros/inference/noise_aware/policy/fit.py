"""Fits a player's policy by GMM under one model of the habits."""

import math

import numpy as np

from bayesgame_ros._jit import compiled, lean
from bayesgame_ros.game.habits import INTEGRAL, LINEAR_HABITS, OFFSET
from bayesgame_ros.inference.noise_aware.policy import tuning
from bayesgame_ros.inference.noise_aware.policy.estimate import (
    HABITS,
    Policies,
    PolicyEstimate,
    Regression,
    has_habit,
    raw_noise_variance,
    response_mean_square,
)
from bayesgame_ros.inference.noise_aware.policy.gmm import (
    GmmFit,
    GmmProblem,
    NoiseScale,
    build_gmm_problem,
    solve_gmm,
)
from bayesgame_ros.inference.noise_aware.policy.integral import (
    add_doubt_about_memory,
    log_share_that_opposes,
    mean_integral,
    usual_integral,
)
from bayesgame_ros.inference.noise_aware.policy.moments import LOW_PASSED, scale_in_place
from bayesgame_ros.inference.noise_aware.policy.regressors import (
    map_variables,
    pure_lag,
)
from bayesgame_ros.numerics import JITTER, Array, cholesky, cholesky_inverse, copy_into, dot

# Compiled code can read the habits' definitions only as arrays.
_PRIOR_MEAN = np.array([habit.prior_mean for habit in LINEAR_HABITS])
_PRIOR_STD = np.array([habit.prior_std for habit in LINEAR_HABITS])
_HAS_UNIT = np.array([bool(habit.unit) for habit in LINEAR_HABITS])

_HELD = 1e-15  # The prior deviation of a habit that is not free, relative to that of a free one.


@lean
def fit_policy(regression: Regression) -> None:
    """Fit each response under its most probable model and delay, to the moments as they stand.

        β = argmin J(β) + prior                                          (features + HABITS,)
        covariance = P(best model) · Hessian⁻¹ + covariance_from_other_models + bias² · β βᵀ

    The models keep the probabilities that the last model averaging gave them. The bias is that of
    a policy which bends, as Ramsey's test finds it, and is usually zero. An integral adds the doubt
    about how fast it fades.
    """
    for response in range(regression.assumed.shape.responses):
        _fit_response(regression, response)


@compiled
def _fit_response(regression: Regression, response: int) -> None:
    estimate = regression.estimate
    features = regression.assumed.shape.features
    best = estimate.best_model[response]
    statistics = estimate.fit[response]
    problem = whitened_problem(regression, response, estimate.delay[0]["estimate"])
    # A person is never fully explained, so their fit would add noise for the misfit to hide in.
    variance_cap = (
        statistics["variance_cap"] if estimate.noise[response]["is_remnant"] else math.inf
    )
    scale = noise_scale(regression, response, variance_cap, 0.0)
    fit = fit_model(regression, problem, response, int(best["model"]), scale)
    copy_into(estimate.coefficients[response], fit.coefficients)
    estimate.noise[response]["variance"] = fit.variance
    statistics["projected_square"] = fit.projected_square

    noise_std = math.sqrt(statistics["overdispersion"] * fit.variance)
    if regression.moments.totals[0]["windows"] == 0:  # There is no residual to show the noise.
        noise_std = tuning.EARLY_NOISE_SHARE * regression.assumed.typical_size[response]
    for a in range(features):
        for b in range(a + 1):
            estimate.leverage_factor[response, a, b] = noise_std * fit.precision_factor[a, b]

    covariance = estimate.covariance[response]
    cholesky_inverse(fit.precision_factor, covariance)
    statistics["effective_parameters"] = features  # Less the trace of prior precision · covariance.
    for a in range(features):
        prior_share = dot(estimate.prior_precision[response, a], covariance[a])
        statistics["effective_parameters"] -= prior_share

    for a in range(len(covariance)):
        for b in range(len(covariance)):
            bias = statistics["gain_bias_variance"] * fit.coefficients[a] * fit.coefficients[b]
            others = estimate.covariance_from_other_models[response, a, b]
            covariance[a, b] = best["probability"] * covariance[a, b] + others + bias
    add_doubt_about_memory(regression, response)


@compiled
def fit_model(
    regression: Regression, problem: GmmProblem, response: int, model: int, scale: NoiseScale
) -> GmmFit:
    """Return the fit of one model, with its log evidence as `log_posterior`.

    The habits are integrated out by Laplace's method, which charges each for its freedom. θ is not,
    since that would favour the delays at which the instruments say least.
    """
    estimate = regression.estimate
    features = regression.assumed.shape.features
    prior_mean = np.empty(features + HABITS)
    prior_precision = np.zeros((features + HABITS, features + HABITS))
    start = estimate.coefficients[response].copy()
    copy_into(prior_mean[:features], estimate.prior_mean[response])
    for a in range(features):
        copy_into(prior_precision[a, :features], estimate.prior_precision[response, a])
    for habit in range(HABITS):
        a = features + habit
        mean, std = _habit_prior(regression, response, habit, model)
        if has_habit(model, habit):
            prior_mean[a] = mean
        else:
            given = regression.assumed.given_habits[response, habit]
            prior_mean[a] = 0.0 if math.isnan(given) else given
            start[a] = prior_mean[a]
            std *= _HELD
        prior_precision[a, a] = std**-2

    fit = solve_gmm(problem, prior_mean, prior_precision, start, scale)

    log_evidence = fit.log_posterior
    for habit in range(HABITS):
        a = features + habit
        log_evidence += math.log(prior_precision[a, a]) / 2 - math.log(fit.precision_factor[a, a])
        if not has_habit(model, habit):
            fit.coefficients[a] = prior_mean[a]
    if has_habit(model, INTEGRAL):
        log_evidence += log_share_that_opposes(fit)
    return GmmFit(
        coefficients=fit.coefficients,
        precision_factor=fit.precision_factor,
        variance=fit.variance,
        projected_square=fit.projected_square,
        log_posterior=log_evidence,
    )


@lean
def _habit_prior(
    regression: Regression, response: int, habit: int, model: int
) -> tuple[float, float]:
    """Return the prior mean and deviation of a habit's coefficient, where it is free.

    An offset that stands out widens its own prior, which gives it the heavy tails of a sensor's
    bias. So does an integral, whose mean the offset must be able to cancel.
    """
    variance = _PRIOR_STD[habit] ** 2
    if not _HAS_UNIT[habit]:
        return _PRIOR_MEAN[habit], math.sqrt(variance)
    least = regression.assumed.least_variance[response]
    unit = math.sqrt(response_mean_square(regression, response) + least)
    if habit == INTEGRAL:
        unit /= usual_integral(regression, response)
    if habit == OFFSET:
        variance += regression.estimate.fit[response]["offset_share"]
        if has_habit(model, INTEGRAL):
            variance += (
                mean_integral(regression, response) / usual_integral(regression, response)
            ) ** 2
    return unit * _PRIOR_MEAN[habit], unit * math.sqrt(variance)


@compiled
def whitened_problem(regression: Regression, response: int, delay: float) -> GmmProblem:
    """Return one response's GMM problem at a delay in seconds, with pre-whitened variables.

    A remnant is not whitened. J is then scaled by its whole power at low frequency.
    """
    noise = regression.estimate.noise[response]
    taps = pure_lag(0) if noise["is_remnant"] else regression.estimate.whitening[response]
    problem = _problem(regression, response, delay, taps, noise["lagged_weight"])
    if noise["is_remnant"]:
        for row in problem.covariances[LOW_PASSED]:
            scale_in_place(row, tuning.REMNANT_UNSEEN_POWER)
    return problem


@compiled
def unfiltered_problem(regression: Regression, response: int) -> GmmProblem:
    """Return the problem at the estimated delay, unfiltered, with exogenous instruments alone."""
    delay = regression.estimate.delay[0]["estimate"]
    return _problem(regression, response, delay, pure_lag(0), 0.0)


@compiled
def _problem(
    regression: Regression, response: int, delay: float, taps: Array, lagged_weight: float
) -> GmmProblem:
    delay_in_windows = delay / regression.clock[0]["period"]
    return build_gmm_problem(
        regression.moments,
        regression.orthonormal,
        map_variables(regression.assumed.shape, response, delay_in_windows, taps),
        lagged_weight,
        regression.estimate.fit[response]["effective_parameters"],
        regression.assumed.least_variance[response],
    )


@lean
def noise_scale(
    regression: Regression, response: int, variance_cap: float, plant_error_square: float
) -> NoiseScale:
    """Return the scale of J, given the mean square of an error in the plant's model.

    Such an error does not average out, so it counts once for every window.
    """
    windows = regression.moments.totals[0]["windows"]
    overdispersion = regression.estimate.fit[response]["overdispersion"]
    overdispersion += (
        windows * plant_error_square / raw_noise_variance(regression.estimate, response)
    )
    return NoiseScale(variance_cap=variance_cap, overdispersion=overdispersion, windows=windows)


@compiled
def marginalise_habits(estimate: PolicyEstimate, first_response: int, policies: Policies) -> None:
    """Write the Gaussian of the player's gains θ into `policies`, with the habits integrated out.

    That is the leading block of β's mean and covariance. Where rounding has spoiled the covariance,
    the last Gaussian stays.
    """
    features = policies.mean.shape[1]
    factor = np.empty((features, features))
    for k in range(len(estimate.coefficients)):
        row = first_response + k
        for a in range(features):
            copy_into(policies.leverage_factor[row, a], estimate.leverage_factor[k, a])
            copy_into(factor[a], estimate.covariance[k, a])
            factor[a, a] *= 1 + JITTER
        if cholesky(factor):
            cholesky_inverse(factor, policies.precision[row])
            copy_into(policies.mean[row], estimate.coefficients[k])
            for a in range(features):
                copy_into(policies.covariance[row, a], estimate.covariance[k, a])
