"""Reads a learner: its habits, its noise, and how its player departs from the model."""

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from bayesgame_ros._jit import compiled
from bayesgame_ros.inference import levels
from bayesgame_ros.inference.method import Misfit
from bayesgame_ros.inference.noise_aware.diagnostics.monitors import curvature_bias
from bayesgame_ros.inference.noise_aware.policy.behaviour import Evidence
from bayesgame_ros.inference.noise_aware.policy.learner import Learner
from bayesgame_ros.inference.noise_aware.policy.moments import PLAIN, SMOOTHED
from bayesgame_ros.inference.noise_aware.policy.regression import (
    Regression,
    mix_for,
    regress,
    residual_weights,
)
from bayesgame_ros.inference.noise_aware.windowing.past import LAGS
from bayesgame_ros.inference.posterior import Estimate, HabitEstimates
from bayesgame_ros.numerics import Array, frozen, quadratic

_CURVED = float(levels.chi_square(levels.FINDING, 1)[-1])
_WEAK = 10.0  # Instruments are weak below this F: the rule of Staiger and Stock.
_DOMINANT = 4.0  # Doubt is mostly about the habits if they double the policy's deviation.


def habit_estimates(learner: Learner) -> HabitEstimates:
    assumed, behaviour, moments, _, clock = learner.evidence
    delay, features = behaviour.delay[0], assumed.shape.features

    def habit(column: int, given: Array, chance: str) -> tuple[Estimate, Array]:
        free, std = np.isnan(given), np.sqrt(behaviour.covariance[:, column, column])
        estimate = Estimate(frozen(behaviour.coefficients[:, column]), frozen(free * std))
        return estimate, frozen(np.where(free, behaviour.habits[chance].clip(0, 1), given != 0))

    feedforward, with_feedforward = habit(features, assumed.feedforward, "feedforward")
    offset, with_offset = habit(features + 1, assumed.offset, "offset")
    # The error before a gap is guessed from a window's mean, which is up to half a window off.
    guessed = learner.tally["guessed_size"][0] / max(moments.totals["size"][0], 1e-300)
    learned = math.isnan(assumed.delay) and delay["estimate"] > 0
    guessing = learned * guessed * clock["period"][0] / 2
    # The correlation's integral is half the spectrum at zero frequency, over the variance.
    noise, whitening = behaviour.noise, behaviour.whitening
    slowness = (1 - noise["predictable"]) / np.maximum(whitening.sum(axis=1) ** 2, 1e-9)
    likely_delayed = (
        min(delay["probability"], 1) if math.isnan(assumed.delay) else assumed.delay > 0
    )
    return HabitEstimates(
        Estimate(frozen(delay["estimate"]), frozen(np.hypot(delay["std"], guessing))),
        feedforward,
        offset,
        float(likely_delayed),
        with_feedforward,
        with_offset,
        frozen(np.sqrt(_raw_variance(noise))),
        frozen(np.where(slowness > 1, slowness * clock["period"] / 2, 0.0)),
    )


@compiled
def noise_levels(evidence: Evidence, sensors: Array, variances: Array, slow: Array) -> None:
    """Of each output about its policy with its habits: sample by sample, and at low frequency.

    `variances` comes in as those about the feedback alone, which stand if there is no habit.
    """
    behaviour, features = evidence.behaviour, evidence.assumed.shape.features
    delay = behaviour.delay[0]["estimate"]
    for k in range(len(slow)):
        raw, h = raw_regression(evidence, k, delay), residual_weights(behaviour.coefficients[k])
        plain, smoothed = quadratic(raw.views[PLAIN], h), quadratic(raw.views[SMOOTHED], h)
        slow[k] = max(plain, smoothed, 0.0) + raw.floor
        limits = evidence.assumed.limits[k]
        if delay or h[features] or h[features + 1] or min(-limits[0], limits[1]) < math.inf:
            variances[k] = min(variances[k], max(plain, 0.0) + raw.floor + sensors[k] ** 2)


def departures(learner: Learner, raw: Callable[[int, float], Regression], probed: bool) -> Misfit:
    """The worst output's figure for each. With a probe, doubt about habits is left to the bands."""
    evidence, found = learner.evidence, []
    for k, noise in enumerate(evidence.behaviour.noise):
        regression = raw(k, evidence.behaviour.delay["estimate"][0])
        size = regression.views[PLAIN, -1, -1] + regression.floor
        squares = Misfit(
            unexplained=min(
                _unexplained(evidence, k, regression) / size + noise["misfit_in_prior"], 1.0
            ),
            change=learner.lag.state["error"][k] / size,
            nonlinearity=curvature_bias(learner.curvature[k], noise["colour"], _CURVED),
            confounded=0.0 if probed else _confounded(evidence, k, regression),
            endogenous_noise=0.0
            if probed
            else min(_unchecked(evidence, k, regression) / size, 1.0),
        )
        found.append(squares)
    return Misfit(*np.sqrt(np.max(found, axis=0)).tolist())


@compiled
def raw_regression(evidence: Evidence, output: int, delay: float) -> Regression:
    """Not whitened, and with the instruments from outside the loop alone."""
    assumed, unfiltered = evidence.assumed, np.zeros(LAGS)
    unfiltered[0] = 1.0
    mix = mix_for(assumed.shape, output, delay / evidence.clock[0]["period"], unfiltered)
    settled, least = evidence.behaviour.noise[output]["settled"], assumed.least_variance[output]
    return regress(evidence.moments, evidence.projection, mix, 0.0, settled, least)


def _unexplained(evidence: Evidence, output: int, raw: Regression) -> float:
    """If Hansen's J test rejects the model, the residual's mean square that is not noise."""
    noise = evidence.behaviour.noise[output]
    free = max(evidence.projection.counts["all"][0] - round(noise["settled"]), 1)
    if noise["misfit"] <= special.chdtri(free, levels.FINDING) * noise["variance"]:
        return 0.0
    h = np.append(evidence.behaviour.coefficients[output], -1)
    return float(max(h @ raw.explained @ h, 0) / max(evidence.moments.totals["count"][0], 1))


def _confounded(evidence: Evidence, output: int, raw: Regression) -> float:
    """The feedback's variance over its mean square, if it would be far less with known habits."""
    behaviour, squares = evidence.behaviour, raw.views[PLAIN, :-3, :-3]
    mean, bias = behaviour.coefficients[output], behaviour.noise["scale_variance"][output]
    theta, covariance = mean[:-2], behaviour.covariance[output] - bias * np.outer(mean, mean)
    own = (covariance - behaviour.rivals[output]) / max(behaviour.habits["weight"][output], 1e-9)
    for habit in (-1, -2):  # Condition on each.
        own = own - np.outer(own[habit], own[habit]) / max(own[habit, habit], 1e-300)
    doubt, if_known = (np.sum(squares * each[:-2, :-2]) for each in (covariance, own))
    if not doubt > _DOMINANT * if_known > 0:
        return 0.0
    return float(doubt / (theta @ squares @ theta + doubt))


def _unchecked(evidence: Evidence, output: int, raw: Regression) -> float:
    """The variance of slow noise, if what comes from outside the loop hardly moves the feedback."""
    behaviour, noise = evidence.behaviour, evidence.behaviour.noise[output]
    if noise["trust"] > 0.5:  # Its bias stays below the error of chance.
        return 0.0
    theta, variance = behaviour.coefficients[output, :-2], _raw_variance(noise)
    moved, instruments = (
        theta @ raw.explained[:-3, :-3] @ theta,
        evidence.projection.counts["outside"][0],
    )
    weak = moved <= _WEAK * instruments * variance * noise["colour"]
    return float(variance * noise["predictable"]) if weak else 0.0


def _raw_variance(noise: np.ndarray) -> Array:
    return np.asarray(noise["variance"] / (1 - noise["predictable"]))
