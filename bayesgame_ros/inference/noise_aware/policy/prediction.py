"""Predicts a window's responses before they are learned from. The miss is the innovation."""

from typing import NamedTuple

import numpy as np

from bayesgame_ros._jit import compiled, lean
from bayesgame_ros.inference.noise_aware.policy.estimate import (
    HABITS,
    PolicyEstimate,
    Regression,
    raw_noise_variance,
)
from bayesgame_ros.inference.noise_aware.policy.regressors import (
    apply_map,
    map_variables,
    pure_lag,
)
from bayesgame_ros.numerics import Array, dot, quadratic_form


class Prediction(NamedTuple):
    """The prediction of the newest window. Each array has one row per response."""

    variables: Array
    """(responses, features + HABITS + 1): [ψ(t - delay), the habits' regressors, y]."""
    mean: Array
    last_mean: Array
    """The mean of the window before, which the caller sets."""
    variance: Array
    """The innovation's variance: the noise, and the uncertainty of the coefficients."""


def new_prediction(responses: int, features: int) -> Prediction:
    """Return room for a prediction."""
    return Prediction(
        variables=np.zeros((responses, features + HABITS + 1)),
        mean=np.zeros(responses),
        last_mean=np.zeros(responses),
        variance=np.zeros(responses),
    )


@compiled
def predict_responses(regression: Regression, row: Array, prediction: Prediction) -> None:
    """Write mean = βᵀ x and variance = σ² + xᵀ covariance x, for the regressors x of a row v."""
    estimate = regression.estimate
    shape = regression.assumed.shape
    delay = estimate.delay[0]["estimate"] / regression.clock[0]["period"]
    no_filter = pure_lag(0)
    for k in range(shape.responses):
        apply_map(map_variables(shape, k, delay, no_filter), row, prediction.variables[k])
        regressors = prediction.variables[k, :-1]
        uncertainty = max(quadratic_form(estimate.covariance[k], regressors), 0.0)
        prediction.mean[k] = dot(estimate.coefficients[k], regressors)
        prediction.variance[k] = raw_noise_variance(estimate, k) + uncertainty


@lean
def measured(prediction: Prediction, response: int) -> float:
    """Return the response as it was measured."""
    return float(prediction.variables[response, -1])


@lean
def innovation(prediction: Prediction, response: int) -> float:
    """Return the measured response minus the predicted one."""
    return float(measured(prediction, response) - prediction.mean[response])


@lean
def window_influence(prediction: Prediction, estimate: PolicyEstimate) -> float:
    """Return how far the window may move the policy, in squared posterior deviations.

    That is its leverage, times its squared standardised innovation if that is above one. It is
    close to Cook's distance.
    """
    influence = 0.0
    for k, variance in enumerate(prediction.variance):
        leverage = variance / raw_noise_variance(estimate, k) - 1
        surprise = max(innovation(prediction, k) ** 2 / variance, 1.0)
        influence = max(influence, leverage * surprise)
    return influence
