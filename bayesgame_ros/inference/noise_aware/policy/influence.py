"""How much a window counts: less if it is an outlier; nothing if it is wild, or at a limit."""

import math
from typing import NamedTuple

import numpy as np

from bayesgame_ros._jit import compiled, lean
from bayesgame_ros.inference import levels
from bayesgame_ros.inference.noise_aware.policy.behaviour import (
    Assumptions,
    Behaviour,
    raw_variance,
)
from bayesgame_ros.inference.noise_aware.policy.regression import apply_mix, mix_for
from bayesgame_ros.inference.noise_aware.windowing.past import LAGS, Past
from bayesgame_ros.numerics import Array, dot, quadratic, records

_MARGIN = 2.0  # Deviations that an input must be expected to keep from its limits.
_WILD = 4.0  # A wild window is this many times an outlier, ...
_UNHEARD = 2.0  # ... or its error is this many times the largest so far.
_PATIENCE = 30  # More wild windows in a row are no accident, but a change.
_READING = 1e-3  # A reading this near a limit, relative to it, is at the limit.


class Prediction(NamedTuple):
    """Of the newest window, before it is learned from. Each array has one row per output."""

    variables: Array
    """[ψ(t - delay), need, 1, y]."""
    mean: Array
    last_mean: Array
    variance: Array


class Influence(NamedTuple):
    weights: Array
    """Of the windows that the past holds, newest first. -k marks the k-th wild one in a row."""
    largest: np.ndarray
    """The size of the largest ψ so far, times its weight."""


def new_prediction(outputs: int, features: int) -> Prediction:
    mean, last_mean, variance = np.zeros((3, outputs))
    return Prediction(np.zeros((outputs, features + 3)), mean, last_mean, variance)


def new_influence(depth: int) -> Influence:
    return Influence(np.ones(depth), records("size"))


@compiled
def predict(
    assumed: Assumptions, behaviour: Behaviour, row: Array, period: float, prediction: Prediction
) -> None:
    delay, raw = behaviour.delay[0]["estimate"] / period, np.zeros(LAGS)
    raw[0] = 1.0
    for k in range(assumed.shape.outputs):
        variables = prediction.variables[k]
        apply_mix(mix_for(assumed.shape, k, delay, raw), row, variables)
        prediction.last_mean[k] = prediction.mean[k]
        prediction.mean[k] = dot(behaviour.coefficients[k], variables)
        doubt = quadratic(behaviour.covariance[k], variables[:-1])
        prediction.variance[k] = raw_variance(behaviour, k) + max(doubt, 0.0)


@lean
def innovation(prediction: Prediction, output: int) -> float:
    return float(prediction.variables[output, -1] - prediction.mean[output])


@lean
def huber_weight(prediction: Prediction, lag: np.ndarray) -> float:
    """It holds the largest standardised innovation to the level of an outlier.

    Where the estimate is known to lag, a miss of that size is no outlier.
    """
    worst = levels.OUTLIER
    for k in range(len(prediction.mean)):
        worst = max(
            worst,
            abs(innovation(prediction, k)) / math.sqrt(prediction.variance[k] + lag[k]["error"]),
        )
    return levels.OUTLIER / worst


@lean
def screen_wild(
    influence: Influence, prediction: Prediction, huber: float, size: float, usual: Array
) -> float:
    """The newest window's entry in `weights`, given the size of its ψ and each input's usual RMS.

    Huber's weight bounds one outlier, but a stretch of them agree with each other, and add up. A
    window is wild if it misses by far; or if its error is unheard of, and the inputs do not bear
    that out. Once begun, a stretch goes on even if it has been taken for a change.
    """
    before, outlying, large, calm = influence.weights[0], False, False, True
    for k in range(len(usual)):
        miss = abs(innovation(prediction, k))
        outlying |= miss > levels.OUTLIER * math.sqrt(prediction.variance[k])
        large |= miss > levels.LOOSE_TOLERANCE * usual[k]
        calm &= abs(prediction.variables[k, -1]) < _WILD * usual[k]
    wild = large and (huber * _WILD < 1 or (outlying and before < 0))
    wild |= size > _UNHEARD * influence.largest[0]["size"] and (calm or (outlying and large))
    changed = before <= -_PATIENCE or 0 < before * _WILD < 1
    return float(min(before, 0.0) - 1) if wild and not changed else huber


@lean
def holds_wild(influence: Influence) -> bool:
    found = False
    for weight in influence.weights:
        found |= weight < 0
    return found


@lean
def near_limit(limits: Array, prediction: Prediction, sample_std: Array) -> bool:
    """Whether some sample of the window may have been clipped.

    Choosing windows by their measured input would choose among the noise, and bias the gains. So
    the prediction decides, if it is sharp enough to leave at least half of the range.
    """
    for k in range(len(limits)):
        low, high, measured = limits[k, 0], limits[k, 1], prediction.variables[k, -1]
        if measured - sample_std[k] <= low + _READING * min(abs(low), 1e300):
            return True
        if measured + sample_std[k] >= high - _READING * min(abs(high), 1e300):
            return True
        noise = _MARGIN * math.sqrt(prediction.variance[k] + sample_std[k] ** 2)
        margin = noise + abs(prediction.mean[k] - prediction.last_mean[k]) / 2
        if 4 * noise < high - low and not low + margin < prediction.mean[k] < high - margin:
            return True
    return False


@lean
def row_weight(influence: Influence, past: Past, newest: float) -> float:
    """Note the newest window's weight, and return that of the row which ends with it.

    The row holds outputs of LAGS windows, and features of all. The outputs of an outlier may be
    wrong, and its features too if they are larger than any before. Of a wild one, all may be.
    """
    weights, largest, weight = influence.weights, influence.largest[0], 1.0
    for age in range(len(weights) - 1, -1, -1):
        weights[age] = weights[age - 1] if age else newest
        if weights[age] < 0:
            weight = size = 0.0
        elif weights[age] < 1 or not age:
            size = math.sqrt(dot(past.features[age], past.features[age]))
            if age < LAGS:
                weight = min(weight, weights[age])
            elif weights[age] > 0 and size > largest["size"]:
                weight = min(weight, max(weights[age], largest["size"] / size))
    largest["size"] = max(largest["size"], newest * size)
    return weight
