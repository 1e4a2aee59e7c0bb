"""What is known of one player's policy and habits, and its renewal from the moments."""

import math
from typing import NamedTuple

import numpy as np

from bayesgame_ros._jit import compiled, lean
from bayesgame_ros.inference.noise_aware.cost.inversion import Policies
from bayesgame_ros.inference.noise_aware.policy.moments import (
    PLAIN,
    Moments,
    Projection,
    RowShape,
    output_column,
)
from bayesgame_ros.inference.noise_aware.policy.regression import (
    Fitted,
    Regression,
    Scale,
    fit,
    mix_for,
    regress,
)
from bayesgame_ros.inference.noise_aware.windowing.past import LAGS
from bayesgame_ros.numerics import Array, cholesky, copy_into, dot, inverse, records

FEEDFORWARD, OFFSET = 1, 2
"""An explanation of an output is the sum of the habits that it leaves free."""
EXPLANATIONS = 4
FEEDFORWARD_MEAN, FEEDFORWARD_STD = 0.5, 0.5
"""Of the share, if there is one: mostly between nothing and all."""

NOISE = (
    "variance",  # Of the whitened residual.
    "predictable",  # The share of the raw residual's variance that whitening takes away.
    "colour",  # How much stronger that is at low frequency than white noise would be.
    "trust",  # The weight of the moments from inside the loop.
    "settled",  # How many of θ's dimensions the data have settled.
    "misfit",  # Of the most probable explanation.
    "offset_share",  # Of the output's mean square, as far as a free offset stands out of its band.
    "excess",  # As in Scale.
    "misfit_in_prior",  # The share of the variance that a checkpoint of format 1 left unexplained.
    "scale_variance",  # Of a factor on all coefficients, by which a curvature may bias them.
)

# An offset is mostly this share of its output's root mean square. One that shows to be larger
# widens its own prior, which gives that the heavy tails of a sensor's bias.
_OFFSET_STD = 0.05
_FIXED = 1e-15  # The deviation of a habit that is given or absent, relative to that of a free one.


class Assumptions(NamedTuple):
    """These never change. Each array has one row per output."""

    shape: RowShape
    delay: float
    feedforward: Array
    offset: Array
    """Each is given, or NaN."""
    limits: Array
    rebuilt: bool
    """Whether the outputs come from the plant's model, for want of a sensor."""
    prior_precision: Array
    """Of θ's independent prior."""
    least_variance: Array


class Behaviour(NamedTuple):
    """Each array but `delay` has one row per output."""

    delay: np.ndarray
    """Its `estimate`, `std` and `probability`."""
    coefficients: Array
    covariance: Array
    """Of [θ, feedforward, offset]: the most probable explanation's, and all the doubt about it."""
    rivals: Array
    """The share of that covariance which other delays and explanations bring."""
    reach: Array
    """L, where |L⁻¹ ψ|² is the leverage of a point: how far it lies from the data."""
    habits: np.ndarray
    """The most probable `explanation`, its `weight`, and the probability of each habit."""
    whitening: Array
    noise: np.ndarray
    """See NOISE."""
    prior_mean: Array
    prior_precision: Array
    """Of θ. It differs from the assumed one only after a checkpoint of format 1."""


def new_behaviour(assumed: Assumptions, prior_mean: Array) -> Behaviour:
    outputs, features = prior_mean.shape
    noise = records(" ".join(NOISE), outputs)
    noise["colour"] = noise["trust"] = noise["excess"] = 1
    return Behaviour(
        records("estimate std probability"),
        coefficients=np.pad(prior_mean, ((0, 0), (0, 2))),
        covariance=np.zeros((outputs, features + 2, features + 2)),
        rivals=np.zeros((outputs, features + 2, features + 2)),
        reach=np.zeros((outputs, features, features)),
        habits=records("explanation weight feedforward offset", outputs),
        whitening=np.tile(np.eye(1, LAGS), (outputs, 1)),
        noise=noise,
        prior_mean=prior_mean.copy(),
        prior_precision=assumed.prior_precision[:, :, None] * np.eye(features),
    )


class Evidence(NamedTuple):
    """All that a fit draws on."""

    assumed: Assumptions
    behaviour: Behaviour
    moments: Moments
    projection: Projection
    clock: np.ndarray
    """The windows', with their `period`."""


@compiled
def regression_at(evidence: Evidence, output: int, delay: float) -> Regression:
    """The whitened regression at a delay in seconds."""
    assumed, behaviour, moments, projection, clock = evidence
    mix = mix_for(assumed.shape, output, delay / clock[0]["period"], behaviour.whitening[output])
    noise, least = behaviour.noise[output], assumed.least_variance[output]
    return regress(moments, projection, mix, noise["trust"], noise["settled"], least)


@lean
def is_possible(assumed: Assumptions, output: int, explanation: int) -> bool:
    return (explanation & ~free_habits(assumed, output)) == 0


@lean
def free_habits(assumed: Assumptions, output: int) -> int:
    """The explanation that frees all that is not given."""
    feedforward, offset = assumed.feedforward[output], assumed.offset[output]
    return FEEDFORWARD * math.isnan(feedforward) + OFFSET * math.isnan(offset)


@lean
def mean_square(moments: Moments, column: int) -> float:
    return float(moments.squares[PLAIN, column, column] / max(moments.totals[0]["count"], 1.0))


@compiled
def explain(
    evidence: Evidence, regression: Regression, output: int, explanation: int, scale: Scale
) -> Fitted:
    """Fit one explanation.

    The habits are integrated out of `log_posterior`, which charges each for its freedom. θ is not:
    that would favour the delays at which the instruments say least.
    """
    assumed, behaviour = evidence.assumed, evidence.behaviour
    features = assumed.shape.features
    mean, precision = np.empty(features + 2), np.zeros((features + 2, features + 2))
    copy_into(mean[:features], behaviour.prior_mean[output])
    for a in range(features):
        copy_into(precision[a, :features], behaviour.prior_precision[output, a])
    size = mean_square(evidence.moments, output_column(assumed.shape, 0, output))
    size += assumed.least_variance[output]
    start = behaviour.coefficients[output].copy()
    offset_std = math.sqrt(size * (_OFFSET_STD**2 + behaviour.noise[output]["offset_share"]))
    for a, habit, given, centre, std in (
        (features, FEEDFORWARD, assumed.feedforward[output], FEEDFORWARD_MEAN, FEEDFORWARD_STD),
        (features + 1, OFFSET, assumed.offset[output], 0.0, offset_std),
    ):
        if explanation & habit:
            mean[a], precision[a, a] = centre, std**-2
        else:
            mean[a], precision[a, a] = 0.0 if math.isnan(given) else given, (_FIXED * std) ** -2
            start[a] = mean[a]
    coefficients, factor, variance, misfit, log_posterior = fit(
        regression, mean, precision, start, scale
    )
    for a, habit in ((features, FEEDFORWARD), (features + 1, OFFSET)):
        coefficients[a] = coefficients[a] if explanation & habit else mean[a]
        log_posterior += math.log(precision[a, a]) / 2 - math.log(factor[a, a])
    return Fitted(coefficients, factor, variance, misfit, log_posterior)


@lean
def scale_for(evidence: Evidence, output: int, needed: float, model_error: float) -> Scale:
    """An error in the model does not average out, so it counts once for every window."""
    noise, count = evidence.behaviour.noise[output], evidence.moments.totals[0]["count"]
    excess = noise["excess"] + count * model_error / raw_variance(evidence.behaviour, output)
    return Scale(needed, excess, count)


@lean
def raw_variance(behaviour: Behaviour, output: int) -> float:
    """Of a window's residual before whitening."""
    noise = behaviour.noise[output]
    return float(noise["variance"] / (1 - noise["predictable"]) + 1e-300)


@lean
def refit(evidence: Evidence) -> None:
    """Renew the coefficients, with the explanations weighed as they last were."""
    for output in range(evidence.assumed.shape.outputs):
        _refit_output(evidence, output)


@compiled
def _refit_output(evidence: Evidence, k: int) -> None:
    behaviour, features = evidence.behaviour, evidence.assumed.shape.features
    noise, covariance, habits = behaviour.noise[k], behaviour.covariance[k], behaviour.habits[k]
    regression = regression_at(evidence, k, behaviour.delay[0]["estimate"])
    explanation = int(habits["explanation"])
    fitted = explain(evidence, regression, k, explanation, scale_for(evidence, k, math.inf, 0.0))
    mean = behaviour.coefficients[k]
    copy_into(mean, fitted.coefficients)
    noise["variance"], noise["misfit"] = fitted.variance, fitted.misfit
    deviation = math.sqrt(noise["excess"] * fitted.variance)
    for a in range(features):
        for b in range(a + 1):
            behaviour.reach[k, a, b] = deviation * fitted.factor[a, b]
    inverse(fitted.factor, covariance)
    noise["settled"] = features
    for a in range(features):
        noise["settled"] -= dot(behaviour.prior_precision[k, a], covariance[a])
    for a in range(features + 2):
        for b in range(features + 2):
            covariance[a, b] = habits["weight"] * covariance[a, b] + behaviour.rivals[k, a, b]
            covariance[a, b] += noise["scale_variance"] * mean[a] * mean[b]


@compiled
def export_policies(behaviour: Behaviour, first_output: int, policies: Policies) -> None:
    """θ's Gaussian with the habits integrated out. Where rounding spoils it, the last one stays."""
    features = policies.mean.shape[1]
    factor = np.empty((features, features))
    for k in range(len(behaviour.coefficients)):
        row = first_output + k
        for a in range(features):
            copy_into(policies.reach[row, a], behaviour.reach[k, a])
            copy_into(factor[a], behaviour.covariance[k, a])
            factor[a, a] *= 1 + 1e-13
        if cholesky(factor):
            inverse(factor, policies.precision[row])
            copy_into(policies.mean[row], behaviour.coefficients[k])
            for a in range(features):
                copy_into(policies.covariance[row, a], behaviour.covariance[k, a])


@lean
def fade_prior(assumed: Assumptions, behaviour: Behaviour, kept: float) -> None:
    """What an earlier format left in the prior is forgotten like any other data."""
    for k in range(assumed.shape.outputs):
        behaviour.noise[k]["misfit_in_prior"] *= kept
        for a in range(assumed.shape.features):
            for b in range(assumed.shape.features):
                assumed_entry = assumed.prior_precision[k, a] if a == b else 0.0
                learned = behaviour.prior_precision[k, a, b] - assumed_entry
                behaviour.prior_precision[k, a, b] = assumed_entry + kept * learned * (
                    abs(learned) > 1e-280
                )
