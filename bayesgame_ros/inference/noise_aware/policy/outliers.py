"""How much a window counts: less if it is an outlier, and nothing if it is gross or at a limit."""

import math
from typing import NamedTuple

import numpy as np

from bayesgame_ros._jit import lean
from bayesgame_ros.inference import levels
from bayesgame_ros.inference.noise_aware.policy import tuning
from bayesgame_ros.inference.noise_aware.policy.estimate import Regression, response_mean_square
from bayesgame_ros.inference.noise_aware.policy.prediction import Prediction, innovation, measured
from bayesgame_ros.inference.noise_aware.windowing.recent import FILTER_TAPS
from bayesgame_ros.numerics import Array, dot, records

_HUGE = 1e300  # It stands in for an infinite limit, from which nothing can be subtracted.


class Outliers(NamedTuple):
    """What is remembered of the windows that a stacked row holds."""

    weights: Array
    """(depth,): each window's own weight, newest first. The k-th gross outlier in a row has -k."""
    largest: np.ndarray
    """A record of the largest `feature_norm` |ψ| so far, times its window's weight."""


def new_outliers(depth: int) -> Outliers:
    """Return a memory of windows that were all sound."""
    return Outliers(weights=np.ones(depth), largest=records("feature_norm"))


@lean
def huber_weight(prediction: Prediction, change: Array) -> float:
    """Return min(1, OUTLIER_SIGMAS / |standardised innovation|) for the worst response.

    `change` is each response's mean square by which the estimate is known to lag behind a change
    of behaviour. A miss of that size is no outlier.
    """
    worst = tuning.OUTLIER_SIGMAS
    for k in range(len(prediction.mean)):
        std = math.sqrt(prediction.variance[k] + change[k])
        worst = max(worst, abs(innovation(prediction, k)) / std)
    return tuning.OUTLIER_SIGMAS / worst


@lean
def is_gross_outlier(
    outliers: Outliers,
    regression: Regression,
    prediction: Prediction,
    huber: float,
    features: Array,
) -> bool:
    """Return whether the newest window, with this Huber weight and these features, is left out.

    Huber's weight bounds one outlier, but a run of them agree with each other, and add up. So a
    window is left out if it misses by far, or if its error is far beyond all earlier ones and the
    inputs do not bear that out.
    """
    is_outlier = False
    miss_matters = False
    inputs_are_usual = True
    for k in range(len(prediction.mean)):
        usual_size = math.sqrt(response_mean_square(regression, k))
        miss = abs(innovation(prediction, k))
        is_outlier |= miss > tuning.OUTLIER_SIGMAS * math.sqrt(prediction.variance[k])
        miss_matters |= miss > levels.LOOSE_TOLERANCE * usual_size
        inputs_are_usual &= abs(measured(prediction, k)) < tuning.GROSS_OUTLIER_FACTOR * usual_size

    last_weight = outliers.weights[0]
    run_is_too_long = last_weight <= -tuning.LONGEST_OUTLIER_RUN
    last_was_taken_as_change = 0 < last_weight * tuning.GROSS_OUTLIER_FACTOR < 1
    if run_is_too_long or last_was_taken_as_change:
        return False

    misses_by_far = huber * tuning.GROSS_OUTLIER_FACTOR < 1
    continues_run = is_outlier and last_weight < 0
    if miss_matters and (misses_by_far or continues_run):
        return True
    has_leverage = _norm(features) > tuning.LEVERAGE_FACTOR * outliers.largest[0]["feature_norm"]
    return bool(has_leverage and (inputs_are_usual or (is_outlier and miss_matters)))


@lean
def push_weight(outliers: Outliers, weight: float, is_gross: bool, features: Array) -> None:
    """Note the newest window's own weight or that it is a gross outlier, and the size of its ψ."""
    weights = outliers.weights
    run_length = max(-weights[0], 0.0)
    for age in range(len(weights) - 1, 0, -1):
        weights[age] = weights[age - 1]
    weights[0] = -(run_length + 1) if is_gross else weight
    largest = outliers.largest[0]
    largest["feature_norm"] = max(largest["feature_norm"], weights[0] * _norm(features))


@lean
def row_weight(outliers: Outliers) -> float:
    """Return the weight of the stacked row, which is that of the worst window in it.

    The row holds the responses of FILTER_TAPS windows, and the features of all. Of an outlier,
    only the response may be wrong. Of a gross outlier, the features may be too.
    """
    if holds_gross_outlier(outliers):
        return 0.0
    weight = 1.0
    for own_weight in outliers.weights[:FILTER_TAPS]:
        weight = min(weight, own_weight)
    return weight


@lean
def holds_gross_outlier(outliers: Outliers) -> bool:
    """Return whether any window of the stacked row was a gross outlier."""
    found = False
    for weight in outliers.weights:
        found |= weight < 0
    return found


@lean
def may_be_clipped(limits: Array, prediction: Prediction, sample_std: Array) -> bool:
    """Return whether some sample of the window may have been at a limit of its input.

    Choosing windows by their measured input would choose among the noise, and bias the gains. So
    the prediction decides, if it is sharp enough to leave at least half of the range.
    """
    for k in range(len(limits)):
        low = limits[k, 0]
        high = limits[k, 1]
        lowest_reading = low + tuning.LIMIT_READING_ERROR * min(abs(low), _HUGE)
        highest_reading = high - tuning.LIMIT_READING_ERROR * min(abs(high), _HUGE)
        if measured(prediction, k) - sample_std[k] <= lowest_reading:
            return True
        if measured(prediction, k) + sample_std[k] >= highest_reading:
            return True
        noise = tuning.LIMIT_MARGIN_SIGMAS * math.sqrt(prediction.variance[k] + sample_std[k] ** 2)
        swing_within_window = abs(prediction.mean[k] - prediction.last_mean[k]) / 2
        margin = noise + swing_within_window
        is_sharp = 2 * noise < (high - low) / 2
        if is_sharp and not low + margin < prediction.mean[k] < high - margin:
            return True
    return False


@lean
def _norm(vector: Array) -> float:
    return math.sqrt(dot(vector, vector))
