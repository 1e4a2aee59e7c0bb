"""Measures how a player's inputs depart from the regression's model, and what data cannot tell."""

from collections.abc import Sequence

import numpy as np

from bayesgame_ros.inference import levels
from bayesgame_ros.inference.method import Misfit
from bayesgame_ros.inference.noise_aware.diagnostics import tuning
from bayesgame_ros.inference.noise_aware.diagnostics.ramsey_test import squared_gain_bias
from bayesgame_ros.inference.noise_aware.policy.estimate import Regression, raw_noise_variance
from bayesgame_ros.inference.noise_aware.policy.gmm import GmmProblem
from bayesgame_ros.inference.noise_aware.policy.moments import PLAIN
from bayesgame_ros.numerics import TINY, Array

_RAMSEY_CRITICAL = levels.critical_chi_square(levels.FINDING, 1)
_SMALLEST_PROBABILITY = 1e-9


def measure_misfit(
    regression: Regression,
    unfiltered: Sequence[GmmProblem],
    change: Array,
    ramsey_sums: Array,
    is_probed: bool,
) -> Misfit:
    """Return the misfit of the player's worst input in each respect.

    `unfiltered` holds each input's problem without pre-whitening and with the exogenous
    instruments alone. With a probe, any uncertainty about the habits is left to the bands.
    """
    estimate = regression.estimate
    squares = []
    for k, problem in enumerate(unfiltered):
        mean_square = problem.covariances[PLAIN, -1, -1] + problem.variance_floor
        unexplained = _hansen_j_test(regression, k, problem) / mean_square
        slow_gain = estimate.noise["low_frequency_gain"][k]
        own = Misfit(
            unexplained=min(unexplained + estimate.fit["misfit_in_prior"][k], 1.0),
            change=change[k] / mean_square,
            nonlinearity=squared_gain_bias(ramsey_sums[k], slow_gain, _RAMSEY_CRITICAL),
        )
        if not is_probed:
            own = own._replace(
                confounded=_confounding_by_habits(regression, k, problem),
                endogenous_noise=min(
                    _weak_instrument_test(regression, k, problem) / mean_square, 1
                ),
            )
        squares.append(own)
    return Misfit(*np.sqrt(np.max(squares, axis=0)).tolist())


def _hansen_j_test(regression: Regression, response: int, unfiltered: GmmProblem) -> float:
    """Return the residual's mean square that is not noise, or zero if J does not reject the fit."""
    estimate = regression.estimate
    statistics = estimate.fit[response]
    instruments = regression.orthonormal.counts["all"][0]
    degrees = max(instruments - round(statistics["effective_parameters"]), 1)
    critical = levels.critical_chi_square(levels.FINDING, degrees)
    if statistics["projected_square"] <= critical * estimate.noise["variance"][response]:
        return 0.0
    h = np.append(-estimate.coefficients[response], 1)
    windows = max(regression.moments.totals["windows"][0], 1)
    return float(max(h @ unfiltered.projected @ h, 0) / windows)


def _confounding_by_habits(regression: Regression, response: int, unfiltered: GmmProblem) -> float:
    """Return the feedback's variance over its mean square, if known habits would shrink it."""
    estimate = regression.estimate
    gains = slice(regression.assumed.shape.features)
    coefficients = estimate.coefficients[response]
    bias = estimate.fit["gain_bias_variance"][response] * np.outer(coefficients, coefficients)
    averaged = estimate.covariance[response] - bias

    probability = max(estimate.best_model["probability"][response], _SMALLEST_PROBABILITY)
    given_habits = (averaged - estimate.covariance_from_other_models[response]) / probability
    for habit in reversed(range(gains.stop, len(coefficients))):  # Condition on each in turn.
        column = given_habits[habit]
        given_habits = given_habits - np.outer(column, column) / max(column[habit], TINY)

    feature_products = unfiltered.covariances[PLAIN, gains, gains]
    variance = np.sum(feature_products * averaged[gains, gains])
    variance_given_habits = np.sum(feature_products * given_habits[gains, gains])
    if not variance > tuning.CONFOUNDED_VARIANCE_RATIO * variance_given_habits > 0:
        return 0.0
    mean_square = coefficients[gains] @ feature_products @ coefficients[gains]
    return float(variance / (mean_square + variance))


def _weak_instrument_test(regression: Regression, response: int, unfiltered: GmmProblem) -> float:
    """Return the variance of the slow noise, if the exogenous signals hardly move the feedback."""
    noise = regression.estimate.noise[response]
    if noise["lagged_weight"] > tuning.HARMLESS_LAGGED_WEIGHT:
        return 0.0
    gains = slice(regression.assumed.shape.features)
    theta = regression.estimate.coefficients[response, gains]
    explained_feedback = theta @ unfiltered.projected[gains, gains] @ theta
    instruments = regression.orthonormal.counts["exogenous"][0]
    raw_variance = raw_noise_variance(regression.estimate, response)
    by_chance = instruments * raw_variance * noise["low_frequency_gain"]
    if explained_feedback > tuning.WEAK_INSTRUMENT_F * by_chance:
        return 0.0
    return float(raw_variance * noise["predictable_share"])
