"""The likelihood of a window's inputs y under four hypotheses about the player.

    AWAY       y = level + noise                  They have let go, and the sensor reads its offset.
    FAINT      y = level + share · p + noise      They act, far more weakly than they did.
    USUAL      y = offset + p + their own noise   They act as they have been learned.
    ERRATIC    y = the last y + a step            They do something else.

p is the input that the policy and the habits predict, without the offset. The first two have the
same noise. So only an error that calls for action can tell them apart, and a person who holds
still at zero error has not let go.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesgame_ros._jit import lean
from bayesgame_ros.game.habits import FEEDFORWARD, OFFSET
from bayesgame_ros.inference import levels
from bayesgame_ros.inference.noise_aware.activity import tuning
from bayesgame_ros.inference.noise_aware.policy.estimate import Regression, response_mean_square
from bayesgame_ros.inference.noise_aware.policy.prediction import Prediction, measured
from bayesgame_ros.inference.noise_aware.windowing.tuning import MEAN_SECOND_DIFFERENCE
from bayesgame_ros.numerics import TINY, Array, records

AWAY, FAINT, USUAL, ERRATIC = range(4)
HYPOTHESES = 4
WITH_LEVEL = 2
"""The first so many hypotheses each track the sensor's level."""

_DIFFERENCED_WINDOWS = 3  # A second difference takes so many.


class InputStatistics(NamedTuple):
    """What the hypotheses remember of a player's inputs."""

    inputs: np.ndarray
    """A record for each input:
    last, before_last    its values in the two windows before this one
    white_std            the deviation of its white noise, from second differences
    quiet_std            that deviation over the present absence, or zero while the player acts
    step_variance        the mean square of its first differences
    effort               the mean square of p
    need_mean, need_variance    those of the need
    """
    level: Array
    level_variance: Array
    """(WITH_LEVEL, inputs): the state of a Kalman filter on the level, for each hypothesis."""
    counts: np.ndarray
    """A record of the `windows` seen."""


def new_input_statistics(inputs: int) -> InputStatistics:
    """Return the statistics of no window."""
    fields = "last before_last white_std quiet_std step_variance effort need_mean need_variance"
    return InputStatistics(
        inputs=records(fields, inputs),
        level=np.zeros((WITH_LEVEL, inputs)),
        level_variance=np.zeros((WITH_LEVEL, inputs)),
        counts=records("windows"),
    )


@lean
def score_hypotheses(
    statistics: InputStatistics,
    regression: Regression,
    prediction: Prediction,
    is_away: bool,
    scores: Array,
) -> None:
    """Write the log likelihood of the predicted window under each hypothesis: (HYPOTHESES,).

    The first windows of all only fill the statistics, and favour none. `is_away` is the verdict.
    """
    statistics.counts[0]["windows"] += 1
    scores.fill(0.0)
    for k in range(len(statistics.inputs)):
        own = statistics.inputs[k]
        y = measured(prediction, k)
        p = prediction.mean[k] - _offset(regression, k)
        _update_scales(statistics, k, y, p, _need(regression, prediction, k))
        _update_quiet_std(statistics, k, is_away)
        noise = _idle_variance(statistics, regression, k)
        if statistics.counts[0]["windows"] < _DIFFERENCED_WINDOWS:
            for hypothesis in range(WITH_LEVEL):
                restart_level(statistics, regression, prediction, hypothesis)
        else:
            faint = _faint_share(statistics, regression, k) * p
            usual = max(prediction.variance[k], noise) + (tuning.GAIN_DOUBT * p) ** 2
            scores[AWAY] += _filter_level(statistics, AWAY, k, y, noise)
            scores[FAINT] += _filter_level(statistics, FAINT, k, y - faint, noise)
            scores[USUAL] += _log_student(y - prediction.mean[k], usual)
            scores[ERRATIC] += _log_student(y - own["last"], 2 * noise + own["step_variance"])
        own["before_last"] = own["last"]
        own["last"] = y


@lean
def restart_level(
    statistics: InputStatistics, regression: Regression, prediction: Prediction, hypothesis: int
) -> None:
    """Give a hypothesis that begins now its prior on each input's level."""
    for k in range(len(statistics.inputs)):
        level, variance = _level_prior(regression, prediction, k)
        statistics.level[hypothesis, k] = level
        statistics.level_variance[hypothesis, k] = variance


@lean
def level_credit(
    statistics: InputStatistics, regression: Regression, prediction: Prediction, hypothesis: int
) -> float:
    """Return the log likelihood that a hypothesis has spent on finding the levels.

    One that began now would still have to spend it, so it counts when the two are compared.
    """
    credit = 0.0
    for k in range(len(statistics.inputs)):
        noise = _idle_variance(statistics, regression, k)
        _, prior_variance = _level_prior(regression, prediction, k)
        narrowing = (prior_variance + noise) / (statistics.level_variance[hypothesis, k] + noise)
        credit += math.log(max(narrowing, 1.0)) / 2
    return credit


@lean
def _level_prior(regression: Regression, prediction: Prediction, k: int) -> tuple[float, float]:
    """Return the mean and the variance of an input's level, before a hypothesis has seen it.

    The learned offset may be the sensor's, which stays, or the player's, which goes with them.
    Before anything is learned, the level may be whatever the sensor reads.
    """
    level = _offset(regression, k)
    if regression.moments.totals[0]["windows"] == 0:
        level = measured(prediction, k)
    a = regression.assumed.shape.features + OFFSET
    return level, level**2 + regression.estimate.covariance[k, a, a]


@lean
def _update_scales(statistics: InputStatistics, k: int, y: float, p: float, need: float) -> None:
    """Move the running means of one input towards the newest window."""
    own = statistics.inputs[k]
    windows = statistics.counts[0]["windows"]
    slow_rate = 1 / min(windows, tuning.EFFORT_MEMORY_WINDOWS)
    own["effort"] += slow_rate * (p**2 - own["effort"])
    own["need_mean"] += slow_rate * (need - own["need_mean"])
    own["need_variance"] += slow_rate * ((need - own["need_mean"]) ** 2 - own["need_variance"])
    if windows < _DIFFERENCED_WINDOWS:
        return
    quick_rate = 1 / min(windows - _DIFFERENCED_WINDOWS + 1, tuning.NOISE_MEMORY_WINDOWS)
    step = y - own["last"]
    second_difference = abs(step - (own["last"] - own["before_last"]))
    own["white_std"] += quick_rate * (second_difference / MEAN_SECOND_DIFFERENCE - own["white_std"])
    own["step_variance"] += quick_rate * (step**2 - own["step_variance"])


@lean
def _update_quiet_std(statistics: InputStatistics, k: int, is_away: bool) -> None:
    """Follow the white noise slowly during an absence, so that a hand's own noise shows at once."""
    own = statistics.inputs[k]
    if not is_away:
        own["quiet_std"] = 0.0
    elif own["quiet_std"] == 0:
        own["quiet_std"] = own["white_std"]
    else:
        own["quiet_std"] += (own["white_std"] - own["quiet_std"]) / tuning.QUIET_MEMORY_WINDOWS


@lean
def _idle_variance(statistics: InputStatistics, regression: Regression, k: int) -> float:
    """Return the variance that an input may have about its level while nobody acts."""
    variance = _white_std(statistics, k) ** 2 + _crosstalk_variance(statistics, regression, k)
    return float(variance + regression.assumed.least_variance[k])


@lean
def _white_std(statistics: InputStatistics, k: int) -> float:
    own = statistics.inputs[k]
    return float(own["quiet_std"] if own["quiet_std"] > 0 else own["white_std"])


@lean
def _crosstalk_variance(statistics: InputStatistics, regression: Regression, k: int) -> float:
    """Return the variance that the motion may leave in an idle input.

    It is far larger in an input without a sensor, which holds all errors of the plant's model.
    """
    effort = max(response_mean_square(regression, k) - _offset(regression, k) ** 2, 0.0)
    need = float(statistics.inputs[k]["need_variance"])
    if regression.assumed.is_rebuilt:
        return levels.LOOSE_TOLERANCE**2 * (effort + need)
    return tuning.IDLE_SHARE_OF_EFFORT**2 * effort + tuning.IDLE_SHARE_OF_NEED**2 * need


@lean
def _faint_share(statistics: InputStatistics, regression: Regression, k: int) -> float:
    """Return the least share of the usual gains that soon shows in an input.

    White noise averages out in time, but the crosstalk of the motion does not.
    """
    white_variance = (tuning.FAINT_SIGNAL_TO_NOISE * _white_std(statistics, k)) ** 2
    hidden = white_variance + _crosstalk_variance(statistics, regression, k)
    share = math.sqrt(hidden / (statistics.inputs[k]["effort"] + TINY))
    return min(max(share, tuning.FAINTEST_SHARE), tuning.LARGEST_FAINT_SHARE)


@lean
def _filter_level(
    statistics: InputStatistics, hypothesis: int, k: int, reading: float, noise: float
) -> float:
    """Take a Kalman step on a level that drifts slowly, and return the reading's log likelihood."""
    variance = statistics.level_variance[hypothesis, k] + noise / tuning.EFFORT_MEMORY_WINDOWS**2
    miss = reading - statistics.level[hypothesis, k]
    gain = variance / (variance + noise)
    statistics.level[hypothesis, k] += gain * miss
    statistics.level_variance[hypothesis, k] = gain * noise
    return _log_student(miss, variance + noise)


@lean
def _log_student(miss: float, variance: float) -> float:
    """Return the log density of Student's t with this squared scale, up to a constant."""
    degrees = tuning.TAIL_DEGREES
    return -(math.log(variance) + (degrees + 1) * math.log1p(miss**2 / variance / degrees)) / 2


@lean
def _offset(regression: Regression, k: int) -> float:
    return float(regression.estimate.coefficients[k, regression.assumed.shape.features + OFFSET])


@lean
def _need(regression: Regression, prediction: Prediction, k: int) -> float:
    return float(prediction.variables[k, regression.assumed.shape.features + FEEDFORWARD])
