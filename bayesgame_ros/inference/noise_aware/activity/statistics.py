"""The running sizes of a player's inputs, from which the hypotheses take their variances.

y is an input as it was measured, and p is the part of it that the error calls for.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesgame_ros._jit import lean
from bayesgame_ros.game.habits import OFFSET
from bayesgame_ros.inference import levels
from bayesgame_ros.inference.noise_aware.activity import tuning
from bayesgame_ros.inference.noise_aware.activity.refit import Refit, new_refit
from bayesgame_ros.inference.noise_aware.policy.estimate import (
    Regression,
    raw_noise_variance,
    response_mean_square,
)
from bayesgame_ros.inference.noise_aware.policy.prediction import Prediction
from bayesgame_ros.inference.noise_aware.windowing.tuning import MEAN_SECOND_DIFFERENCE
from bayesgame_ros.numerics import TINY, Array, dot, records

WITH_LEVEL = 2
"""So many hypotheses, which are the first, each track the sensor's level."""

DIFFERENCED_WINDOWS = 3
"""A second difference takes so many windows."""


class InputStatistics(NamedTuple):
    """What the hypotheses remember of a player's inputs."""

    inputs: np.ndarray
    """A record for each input:
    last, before_last    its values in the two windows before this one
    white_std            the deviation of its white noise, from second differences
    quiet_std            that deviation over the present absence, or zero while the player acts
    step_variance        the mean square of its first differences
    refit_miss           the mean size of the quick regression's misses
    clearness            whether the learned policy has lately stood out from none, from -1 to 1
    effort               the mean square of p
    need_mean, need_variance    those of the need
    """
    refit: Refit
    level: Array
    level_variance: Array
    """(WITH_LEVEL, inputs): the state of a Kalman filter on the level, for each hypothesis. Its
    variance is relative to the noise's, so that an early misjudgement of that does not last."""
    counts: np.ndarray
    """A record of the `windows` seen."""


def new_input_statistics(states: int, inputs: int) -> InputStatistics:
    """Return the statistics of no window."""
    fields = "last before_last white_std quiet_std step_variance refit_miss clearness"
    return InputStatistics(
        inputs=records(f"{fields} effort need_mean need_variance", inputs),
        refit=new_refit(states, inputs),
        level=np.zeros((WITH_LEVEL, inputs)),
        level_variance=np.zeros((WITH_LEVEL, inputs)),
        counts=records("windows"),
    )


@lean
def expected_effort(
    statistics: InputStatistics, regression: Regression, prediction: Prediction, k: int
) -> float:
    """Return p by the learned policy, or by the prior's while that does not stand out from none.

    A policy of zero that was learned in an absence would otherwise never call for any action.
    """
    own = statistics.inputs[k]
    learned = prediction.mean[k] - learned_offset(regression, k)
    doubt = prediction.variance[k] - raw_noise_variance(regression.estimate, k)
    clearness = 1.0 if learned**2 > tuning.CLEAR_POLICY_SIGMAS**2 * doubt else -1.0
    own["clearness"] += (clearness - own["clearness"]) / tuning.NOISE_MEMORY_WINDOWS
    if own["clearness"] > 0:
        return float(learned)
    return dot(regression.estimate.prior_mean[k], prediction.variables[k])


@lean
def update_scales(statistics: InputStatistics, k: int, y: float, p: float, need: float) -> None:
    """Move the running means of one input towards the newest window."""
    own = statistics.inputs[k]
    windows = statistics.counts[0]["windows"]
    slow_rate = 1 / min(windows, tuning.EFFORT_MEMORY_WINDOWS)
    own["effort"] += slow_rate * (p**2 - own["effort"])
    own["need_mean"] += slow_rate * (need - own["need_mean"])
    own["need_variance"] += slow_rate * ((need - own["need_mean"]) ** 2 - own["need_variance"])
    if windows < DIFFERENCED_WINDOWS:
        return
    quick_rate = 1 / min(windows - DIFFERENCED_WINDOWS + 1, tuning.NOISE_MEMORY_WINDOWS)
    step = y - own["last"]
    second_difference = abs(step - (own["last"] - own["before_last"]))
    own["white_std"] += quick_rate * (second_difference / MEAN_SECOND_DIFFERENCE - own["white_std"])
    own["step_variance"] += quick_rate * (step**2 - own["step_variance"])
    miss = min(abs(statistics.refit.misses[k]), abs(y) + abs(own["last"]))  # A young fit is wild.
    own["refit_miss"] += quick_rate * (miss - own["refit_miss"])


@lean
def update_quiet_std(statistics: InputStatistics, k: int, is_away: bool) -> None:
    """Follow the white noise slowly during an absence, so that a hand's own noise shows at once."""
    own = statistics.inputs[k]
    if not is_away:
        own["quiet_std"] = 0.0
    elif own["quiet_std"] == 0:
        own["quiet_std"] = own["white_std"]
    else:
        own["quiet_std"] += (own["white_std"] - own["quiet_std"]) / tuning.QUIET_MEMORY_WINDOWS


@lean
def idle_variance(statistics: InputStatistics, regression: Regression, k: int) -> float:
    """Return the variance that an input may have about its level while nobody acts."""
    variance = _white_std(statistics, k) ** 2 + _crosstalk_variance(statistics, regression, k)
    return float(variance + regression.assumed.least_variance[k])


@lean
def refit_variance(statistics: InputStatistics, regression: Regression, k: int) -> float:
    """Return the variance of the quick regression's miss. Explaining crosstalk gains nothing."""
    own = statistics.inputs[k]
    variance = math.pi / 2 * own["refit_miss"] ** 2
    variance += _crosstalk_variance(statistics, regression, k)
    return float(variance + regression.assumed.least_variance[k])


@lean
def faint_share(statistics: InputStatistics, regression: Regression, k: int) -> float:
    """Return the least share of the usual gains that soon shows in an input.

    White noise averages out in time, but the crosstalk of the motion does not.
    """
    white_variance = (tuning.FAINT_SIGNAL_TO_NOISE * _white_std(statistics, k)) ** 2
    hidden = white_variance + _crosstalk_variance(statistics, regression, k)
    share = math.sqrt(hidden / (statistics.inputs[k]["effort"] + TINY))
    return min(max(share, tuning.FAINTEST_SHARE), tuning.LARGEST_FAINT_SHARE)


@lean
def beyond_drift(regression: Regression, k: int, p: float) -> float:
    """Return the part of p that exceeds the player's slow noise. Less calls for no action."""
    predictable = regression.estimate.noise[k]["predictable_share"]
    drift = math.sqrt(predictable * raw_noise_variance(regression.estimate, k))
    return math.copysign(max(abs(p) - drift, 0.0), p)


@lean
def _white_std(statistics: InputStatistics, k: int) -> float:
    own = statistics.inputs[k]
    return float(own["quiet_std"] if own["quiet_std"] > 0 else own["white_std"])


@lean
def _crosstalk_variance(statistics: InputStatistics, regression: Regression, k: int) -> float:
    """Return the variance that the motion may leave in an idle input.

    It is far larger in an input without a sensor, which holds all errors of the plant's model.
    """
    effort = max(response_mean_square(regression, k) - learned_offset(regression, k) ** 2, 0.0)
    need = float(statistics.inputs[k]["need_variance"])
    if regression.assumed.is_rebuilt:
        return levels.LOOSE_TOLERANCE**2 * (effort + need)
    return tuning.IDLE_SHARE_OF_EFFORT**2 * effort + tuning.IDLE_SHARE_OF_NEED**2 * need


@lean
def learned_offset(regression: Regression, k: int) -> float:
    """Return the offset of one input under the most probable model."""
    return float(regression.estimate.coefficients[k, regression.assumed.shape.features + OFFSET])
