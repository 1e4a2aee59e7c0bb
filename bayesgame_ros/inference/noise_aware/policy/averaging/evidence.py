"""The evidence of each model of the habits, at each delay that is tried.

It is the likelihood with the habits integrated out, at the best gains θ.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesgame_ros._jit import compiled, lean
from bayesgame_ros.inference.noise_aware.policy import tuning
from bayesgame_ros.inference.noise_aware.policy.averaging.delays import find_coarsest_interval
from bayesgame_ros.inference.noise_aware.policy.averaging.validity import (
    LinearisedCost,
    log_prior_of_validity,
)
from bayesgame_ros.inference.noise_aware.policy.estimate import (
    HABITS,
    MODELS,
    Regression,
    fullest_model,
    has_habit,
    is_person,
)
from bayesgame_ros.inference.noise_aware.policy.fit import fit_model, whitened_problem
from bayesgame_ros.inference.noise_aware.policy.gmm import IMPOSSIBLE, GmmFit, NoiseScale
from bayesgame_ros.inference.noise_aware.policy.regressors import regressor_mean_square
from bayesgame_ros.numerics import Array, copy_into


class Evidence(NamedTuple):
    """The delays that were tried, in rising order, and what the data say at each."""

    delays: Array
    log_evidence: Array
    """(delays,): that of each delay, summed over the models."""
    model_probabilities: Array
    """(delays, responses, MODELS): each model's probability, given the delay."""


@compiled
def gather_evidence(
    regression: Regression,
    cost: LinearisedCost,
    scales: list[NoiseScale],
    grid: Array,
    least_j: Array,
) -> Evidence:
    """Return the evidence on the grid of delays, and between them where it is too coarse.

    A delay is passed over if its `least_j` shows that it is hopeless.
    """
    delays = np.empty(tuning.MOST_DELAYS)
    log_evidence = np.full(tuning.MOST_DELAYS, -math.inf)
    models = np.zeros((tuning.MOST_DELAYS, len(scales), MODELS))
    best_j = math.inf
    for value in least_j:
        best_j = min(best_j, value)
    for i, delay in enumerate(grid):
        delays[i] = delay
        if least_j[i] / 2 <= best_j / 2 + tuning.HOPELESS_LOG_ODDS:
            log_evidence[i] = _try_delay(regression, cost, scales, delay, models[i])

    count = len(grid)
    while count < tuning.MOST_DELAYS:
        i = find_coarsest_interval(
            delays[:count], log_evidence[:count], is_person(regression.estimate)
        )
        if i == 0:
            break
        for later in range(count, i, -1):  # Make room at i.
            delays[later] = delays[later - 1]
            log_evidence[later] = log_evidence[later - 1]
            for k in range(len(scales)):
                copy_into(models[later, k], models[later - 1, k])
        delays[i] = (delays[i - 1] + delays[i]) / 2
        log_evidence[i] = _try_delay(regression, cost, scales, delays[i], models[i])
        count += 1
    return Evidence(
        delays=delays[:count], log_evidence=log_evidence[:count], model_probabilities=models[:count]
    )


@compiled
def _try_delay(
    regression: Regression,
    cost: LinearisedCost,
    scales: list[NoiseScale],
    delay: float,
    model_probabilities: Array,
) -> float:
    """Return a delay's log evidence, and write the probabilities (responses, MODELS) at it."""
    log_evidence = 0.0
    best_fits = []
    for k, scale in enumerate(scales):
        best_fits.append(_try_models(regression, k, scale, delay, model_probabilities[k]))
        log_evidence += _normalise(model_probabilities[k])
    return log_evidence + log_prior_of_validity(cost, best_fits, is_person(regression.estimate))


@compiled
def _try_models(
    regression: Regression, response: int, scale: NoiseScale, delay: float, log_weights: Array
) -> GmmFit:
    """Write log(prior odds · evidence) of each model of one response. Return the best one's fit."""
    problem = whitened_problem(regression, response, delay)
    fullest = fullest_model(regression, response)
    idle = _habits_without_regressor(regression, response)
    log_odds = math.log(
        tuning.PERSON_HABIT_ODDS if is_person(regression.estimate) else tuning.HABIT_ODDS
    )
    best_fit = fit_model(regression, problem, response, 0, scale)
    best_log_weight = best_fit.log_posterior
    log_weights[0] = best_log_weight
    for model in range(1, MODELS):
        if model & ~fullest:  # It would free a habit that is given.
            log_weights[model] = -math.inf
        elif model & idle:  # Any multiple of a regressor that is zero fits alike.
            log_weights[model] = log_weights[model & ~idle] + _count_habits(model & idle) * log_odds
        else:
            fit = fit_model(regression, problem, response, model, scale)
            log_weights[model] = fit.log_posterior + _count_habits(model) * log_odds
            if log_weights[model] > best_log_weight:
                best_fit = fit
                best_log_weight = log_weights[model]
    return best_fit


@lean
def _habits_without_regressor(regression: Regression, response: int) -> int:
    """Return the model of all habits whose regressor has been zero throughout."""
    model = 0
    for habit in range(HABITS):
        if (
            regressor_mean_square(regression.moments, regression.assumed.shape, response, habit)
            == 0
        ):
            model |= 1 << habit
    return model


@lean
def _count_habits(model: int) -> int:
    count = 0
    for habit in range(HABITS):
        if has_habit(model, habit):
            count += 1
    return count


@lean
def _normalise(log_weights: Array) -> float:
    """Turn logarithms of weights into probabilities, and return the logarithm of their sum."""
    peak = IMPOSSIBLE
    for value in log_weights:
        peak = max(peak, value)
    total = 0.0
    for k in range(len(log_weights)):
        log_weights[k] = math.exp(log_weights[k] - peak)
        total += log_weights[k]
    for k in range(len(log_weights)):
        log_weights[k] /= total
    return peak + math.log(total)
