"""The records of one player's regression: what is assumed, the data, and what is estimated.

Each of the player's inputs is one response y, with the coefficients β = [θ, habits]:

    y(t) = θᵀ ψ(t - delay) + Σ_h habit_h · regressor_h(t) + noise

A *model* of a response says which linear habits are free. It is a bit mask, whose bit h stands for
`LINEAR_HABITS[h]`. The other habits are held at their given values, or at zero.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesgame_ros._jit import inlined, lean
from bayesgame_ros.game.habits import INTEGRAL, LINEAR_HABITS
from bayesgame_ros.inference.noise_aware.policy import tuning
from bayesgame_ros.inference.noise_aware.policy.moments import (
    Moments,
    OrthonormalMoments,
    RowShape,
    mean_square,
    response_column,
)
from bayesgame_ros.inference.noise_aware.windowing.recent import FILTER_TAPS
from bayesgame_ros.numerics import TINY, Array, records

HABITS = len(LINEAR_HABITS)
MODELS = 2**HABITS


class Assumptions(NamedTuple):
    """What never changes. Each array has one row per response."""

    shape: RowShape
    delay: float
    """In seconds, or NaN if it is to be learned."""
    given_habits: Array
    """(responses, HABITS): each habit's coefficient, or NaN if it is to be learned."""
    limits: Array
    """(responses, 2): the lowest and the highest value."""
    is_rebuilt: bool
    """Whether the responses come from the plant's model, for want of a sensor."""
    prior_precision: Array
    """(responses, features): of θ's independent Gaussian prior."""
    driven_error: Array
    """(responses, features): the weights on ψ that give the error which a response integrates."""
    typical_size: Array
    """(responses,): the size that the prior expects of each."""
    least_variance: Array
    """(responses,): the variance that rounding alone leaves in a residual."""


class PolicyEstimate(NamedTuple):
    """What has been learned of one player. Each array but `delay` has one row per response."""

    delay: np.ndarray
    """A record of its `estimate` and `std` in seconds, and the `probability` that there is one."""
    coefficients: Array
    """(responses, features + HABITS): β under the most probable model."""
    covariance: Array
    """The second moment of β about that, over all models and delays."""
    covariance_from_other_models: Array
    """The part of it that all but the most probable model contribute."""
    leverage_factor: Array
    """(responses, features, features): L, where |L⁻¹ ψ|² says how far ψ lies from the data."""
    best_model: np.ndarray
    """Records of the most probable `model` and its `probability`."""
    habit_probability: Array
    """(responses, HABITS): the probability of all models that have each habit."""
    whitening: Array
    """(responses, FILTER_TAPS): the taps of the pre-whitening filter."""
    noise: np.ndarray
    """Records of the noise:
    variance             σ² of J: that of the pre-whitened residual, or a remnant's slow power
    predictable_share    the share of the raw residual's variance that pre-whitening removes
    low_frequency_gain   the raw residual's power at low frequency, over that of white noise
    lagged_weight        the weight of the lagged features among the instruments, from 0 to 1
    is_remnant           whether it is a person's remnant, which `prewhitening` explains
    """
    fit: np.ndarray
    """Records of how the most probable model fits:
    effective_parameters   how many of θ's dimensions the data have determined
    projected_square       the residual's sum of squares that the instruments explain: J · σ²
    overdispersion         the factor by which the best J exceeds what noise could give, or 1
    offset_share           the share of the response's mean square that is clearly an offset
    gain_bias_variance     the variance of a factor on β, by which a nonlinear policy biases it
    misfit_in_prior        the share of the variance that a checkpoint of format 1 left unexplained
    integral_is_dependent  whether the data hold no integral apart from the features
    variance_cap           the least variance of any model, at the last model averaging
    """
    prior_mean: Array
    prior_precision: Array
    """θ's prior. It differs from the assumed one only after a checkpoint of format 1."""


class Regression(NamedTuple):
    """All that belongs to one player's regression."""

    assumed: Assumptions
    estimate: PolicyEstimate
    moments: Moments
    orthonormal: OrthonormalMoments
    clock: np.ndarray
    """A record that holds the windows' `period` in seconds."""


class Policies(NamedTuple):
    """The gains θ of all players' responses, as independent Gaussians: the regression's result."""

    mean: Array
    """Θ: (responses, features)."""
    covariance: Array
    precision: Array
    leverage_factor: Array
    """Each is (responses, features, features). |L⁻¹ ψ|² says how far ψ lies from the data."""


def new_policy_estimate(assumed: Assumptions, prior_mean: Array) -> PolicyEstimate:
    """Return the estimate before any data: θ's prior mean, no habits, and white noise."""
    responses, features = prior_mean.shape
    size = features + HABITS
    noise = records(
        "variance predictable_share low_frequency_gain lagged_weight is_remnant", responses
    )
    noise["low_frequency_gain"] = 1
    noise["lagged_weight"] = 1
    fit = records(
        "effective_parameters projected_square overdispersion offset_share gain_bias_variance "
        "misfit_in_prior integral_is_dependent variance_cap",
        responses,
    )
    fit["overdispersion"] = 1
    return PolicyEstimate(
        delay=records("estimate std probability"),
        coefficients=np.pad(prior_mean, ((0, 0), (0, HABITS))),
        covariance=np.zeros((responses, size, size)),
        covariance_from_other_models=np.zeros((responses, size, size)),
        leverage_factor=np.zeros((responses, features, features)),
        best_model=records("model probability", responses),
        habit_probability=np.zeros((responses, HABITS)),
        whitening=np.tile(np.eye(1, FILTER_TAPS), (responses, 1)),
        noise=noise,
        fit=fit,
        prior_mean=prior_mean.copy(),
        prior_precision=assumed.prior_precision[:, :, None] * np.eye(features),
    )


def new_policies(mean: Array, std: Array) -> Policies:
    """Return the policies under their independent prior. Both are (responses, features)."""
    identity = np.eye(mean.shape[1])
    precision = std[:, :, None] ** -2 * identity
    return Policies(
        mean=mean.copy(),
        covariance=std[:, :, None] ** 2 * identity,
        precision=precision,
        leverage_factor=np.sqrt(precision),
    )


@lean
def has_habit(model: int, habit: int) -> bool:
    """Return whether a model leaves a habit free."""
    return (model >> habit) & 1 == 1


@lean
def without_habit(model: int, habit: int) -> int:
    """Return the model that differs from this one at most in that the habit is not free."""
    return model & ~(1 << habit)


@lean
def fullest_model(regression: Regression, response: int) -> int:
    """Return the model that leaves every habit free which is not given, and can show."""
    model = 0
    for habit in range(HABITS):
        if math.isnan(regression.assumed.given_habits[response, habit]):
            model |= 1 << habit
    if regression.estimate.fit[response]["integral_is_dependent"]:
        return without_habit(model, INTEGRAL)
    return model


@inlined
def raw_noise_variance(estimate: PolicyEstimate, response: int) -> float:
    """Return the variance of a window's residual before pre-whitening."""
    noise = estimate.noise[response]
    ratio = 1 - noise["predictable_share"]
    if noise["is_remnant"]:
        ratio = tuning.REMNANT_UNSEEN_POWER * noise["low_frequency_gain"]
    return float(noise["variance"] / ratio + TINY)


@lean
def is_person(estimate: PolicyEstimate) -> bool:
    """Return whether any input of the player has shown a person's remnant."""
    found = False
    for k in range(len(estimate.noise)):
        found |= estimate.noise[k]["is_remnant"] != 0
    return bool(found)


@lean
def response_mean_square(regression: Regression, response: int) -> float:
    """Return the mean square of a response over all windows."""
    return mean_square(regression.moments, response_column(regression.assumed.shape, 0, response))
