"""The likelihood of a window's inputs y under five hypotheses about the player.

    AWAY       y = level + noise                  They have let go, and the sensor reads its offset.
    FAINT      y = level + share · p + noise      They act, far more weakly than they did.
    USUAL      y = offset + p + their own noise   They act as they have been learned.
    REFITTED   y = a quick fit on e + its miss    They act with other gains.
    ERRATIC    y = the last y + a step            They do something else.

p is the input that the policy and the habits predict, without the offset. The first two have the
same noise. So only an error that calls for action can tell them apart, and a person who holds
still at zero error has not let go.
"""

import math

from bayesgame_ros._jit import lean
from bayesgame_ros.game.habits import FEEDFORWARD, OFFSET
from bayesgame_ros.inference.noise_aware.activity import tuning
from bayesgame_ros.inference.noise_aware.activity.refit import refit_window
from bayesgame_ros.inference.noise_aware.activity.statistics import (
    DIFFERENCED_WINDOWS,
    WITH_LEVEL,
    InputStatistics,
    beyond_drift,
    expected_effort,
    faint_share,
    idle_variance,
    learned_offset,
    refit_variance,
    update_quiet_std,
    update_scales,
)
from bayesgame_ros.inference.noise_aware.policy.estimate import (
    Regression,
)
from bayesgame_ros.inference.noise_aware.policy.prediction import Prediction, measured
from bayesgame_ros.numerics import Array

AWAY, FAINT, USUAL, REFITTED, ERRATIC = range(5)
HYPOTHESES = 5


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
    refit = statistics.refit
    refit_window(refit, prediction)
    scores.fill(0.0)
    for k in range(len(statistics.inputs)):
        own = statistics.inputs[k]
        y = measured(prediction, k)
        p = expected_effort(statistics, regression, prediction, k)
        update_scales(statistics, k, y, p, _need(regression, prediction, k))
        update_quiet_std(statistics, k, is_away)
        noise = idle_variance(statistics, regression, k)
        if statistics.counts[0]["windows"] < DIFFERENCED_WINDOWS:
            for hypothesis in range(WITH_LEVEL):
                restart_level(statistics, regression, prediction, hypothesis)
        else:
            faint = faint_share(statistics, regression, k) * beyond_drift(regression, k, p)
            learned = prediction.mean[k] - learned_offset(regression, k)
            usual = max(prediction.variance[k], noise) + (tuning.GAIN_DOUBT * learned) ** 2
            refitted = refit_variance(statistics, regression, k)
            scores[AWAY] += _filter_level(statistics, AWAY, k, y, noise)
            scores[FAINT] += _filter_level(statistics, FAINT, k, y - faint, noise)
            scores[USUAL] += _log_student(y - prediction.mean[k], usual)
            scores[REFITTED] += _log_student(refit.misses[k], refitted) - tuning.REFIT_HANDICAP
            scores[ERRATIC] += _log_student(y - own["last"], 2 * noise + own["step_variance"])
        own["before_last"] = own["last"]
        own["last"] = y


@lean
def restart_level(
    statistics: InputStatistics, regression: Regression, prediction: Prediction, hypothesis: int
) -> None:
    """Give a hypothesis that begins now its prior on each input's level."""
    for k in range(len(statistics.inputs)):
        level, variance = _level_prior(statistics, regression, prediction, k)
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
        _, prior_variance = _level_prior(statistics, regression, prediction, k)
        narrowing = (prior_variance + 1) / (statistics.level_variance[hypothesis, k] + 1)
        credit += math.log(max(narrowing, 1.0)) / 2
    return credit


@lean
def level_is_doubtful(statistics: InputStatistics, regression: Regression) -> bool:
    """Return whether the level of an absence may really be a slow input.

    That is so if it stands out of the noise in a decay to a fixed goal, before anything is learned.
    """
    found = False
    for k in range(len(statistics.inputs)):
        stands_out = statistics.level[AWAY, k] ** 2 > idle_variance(statistics, regression, k)
        found |= stands_out and statistics.inputs[k]["need_variance"] == 0
    return bool(found and regression.moments.totals[0]["windows"] == 0)


@lean
def _level_prior(
    statistics: InputStatistics, regression: Regression, prediction: Prediction, k: int
) -> tuple[float, float]:
    """Return the mean and the relative variance of an input's level, before it has been seen.

    The learned offset may be the sensor's, which stays, or the player's, which goes with them.
    Before anything is learned, the level may be whatever the sensor reads.
    """
    if regression.moments.totals[0]["windows"] == 0:
        return measured(prediction, k), 1.0
    level = learned_offset(regression, k)
    a = regression.assumed.shape.features + OFFSET
    variance = level**2 + regression.estimate.covariance[k, a, a]
    return level, variance / idle_variance(statistics, regression, k)


@lean
def _filter_level(
    statistics: InputStatistics, hypothesis: int, k: int, reading: float, noise: float
) -> float:
    """Take a Kalman step on a level that drifts slowly, and return the reading's log likelihood."""
    variance = statistics.level_variance[hypothesis, k] + 1 / tuning.EFFORT_MEMORY_WINDOWS**2
    miss = reading - statistics.level[hypothesis, k]
    gain = variance / (variance + 1)
    statistics.level[hypothesis, k] += gain * miss
    statistics.level_variance[hypothesis, k] = gain
    return _log_student(miss, (variance + 1) * noise)


@lean
def _log_student(miss: float, variance: float) -> float:
    """Return the log density of Student's t with this squared scale, up to a constant."""
    degrees = tuning.TAIL_DEGREES
    return -(math.log(variance) + (degrees + 1) * math.log1p(miss**2 / variance / degrees)) / 2


@lean
def _need(regression: Regression, prediction: Prediction, k: int) -> float:
    return float(prediction.variables[k, regression.assumed.shape.features + FEEDFORWARD])
