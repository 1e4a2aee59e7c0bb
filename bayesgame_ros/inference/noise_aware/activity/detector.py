"""Decides whether a player acts, by the Viterbi algorithm on the five hypotheses.

For each hypothesis it keeps the best path that ends there:

    score_h ← max(score_h, best score - SWITCH_PENALTY) + log likelihood_h

Each path remembers when the player last let go or took hold on it. A verdict comes a second or two
after the event, and is dated back to that time.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesgame_ros._jit import lean
from bayesgame_ros.inference.noise_aware.activity import tuning
from bayesgame_ros.inference.noise_aware.activity.hypotheses import (
    AWAY,
    HYPOTHESES,
    level_credit,
    level_is_doubtful,
    restart_level,
    score_hypotheses,
)
from bayesgame_ros.inference.noise_aware.activity.statistics import (
    WITH_LEVEL,
    InputStatistics,
    new_input_statistics,
)
from bayesgame_ros.inference.noise_aware.policy.estimate import Regression
from bayesgame_ros.inference.noise_aware.policy.prediction import Prediction
from bayesgame_ros.numerics import Array, records


class ActivityDetector(NamedTuple):
    """The paths of one player, and the verdict on them. Times are the stamps in seconds."""

    statistics: InputStatistics
    log_likelihoods: Array
    """(HYPOTHESES,): room for those of the newest window."""
    paths: np.ndarray
    """A record for each hypothesis: its `score` less the best one; its `level_credit`; and `since`
    when and for how many `windows` the player has acted or been away on it."""
    verdict: np.ndarray
    """A record of whether the player `is_away`, and `since` when, which is -∞ if that has never
    changed. It also counts the `windows_away`."""


def new_activity_detector(states: int, inputs: int) -> ActivityDetector:
    """Return a detector that takes the player to act, but holds every hypothesis as likely."""
    paths = records("score level_credit since windows", HYPOTHESES)
    paths["since"] = -math.inf
    verdict = records("is_away since windows_away")
    verdict["since"] = -math.inf
    return ActivityDetector(
        statistics=new_input_statistics(states, inputs),
        log_likelihoods=np.zeros(HYPOTHESES),
        paths=paths,
        verdict=verdict,
    )


@lean
def detect_activity(
    detector: ActivityDetector, regression: Regression, prediction: Prediction, is_clipped: bool
) -> None:
    """Extend the paths by the predicted window, and renew the verdict.

    A window that `is_clipped` may be constant because an input is at its limit, and favours none.
    """
    _switch_paths(detector, regression, prediction)
    score_hypotheses(
        detector.statistics, regression, prediction, is_away(detector), detector.log_likelihoods
    )
    if is_clipped:
        detector.log_likelihoods.fill(0.0)
    for hypothesis in range(HYPOTHESES):
        path = detector.paths[hypothesis]
        path["score"] += detector.log_likelihoods[hypothesis]
        path["windows"] += 1
        if hypothesis < WITH_LEVEL:
            path["level_credit"] = level_credit(
                detector.statistics, regression, prediction, hypothesis
            )
        if (hypothesis == AWAY) == is_away(detector):
            path["score"] += tuning.INERTIA_LOG_ODDS
    best_score = detector.paths[best_hypothesis(detector)]["score"]
    for hypothesis in range(HYPOTHESES):
        detector.paths[hypothesis]["score"] -= best_score
    _renew_verdict(detector, regression)


@lean
def is_away(detector: ActivityDetector) -> bool:
    """Return the verdict."""
    return bool(detector.verdict[0]["is_away"])


@lean
def best_hypothesis(detector: ActivityDetector, first: int = AWAY) -> int:
    """Return the hypothesis with the best path, among those from `first` on."""
    best = first
    for hypothesis in range(first + 1, HYPOTHESES):
        if detector.paths[hypothesis]["score"] >= detector.paths[best]["score"]:
            best = hypothesis
    return best


@lean
def windows_in_doubt(detector: ActivityDetector) -> int:
    """Return how many of the newest windows should wait for the verdict.

    An absence that lags and hardly gains is not waited for. Its windows call for hardly any action,
    so they do little harm either way.
    """
    path = detector.paths[AWAY]
    gained = path["score"] + path["level_credit"] + tuning.SWITCH_PENALTY
    needed = tuning.SLOWEST_GAIN * path["windows"]
    is_close = path["score"] > -tuning.DROPPING_LOG_ODDS
    return int(path["windows"]) if is_close or gained > needed else 0


@lean
def absence_leads(detector: ActivityDetector, regression: Regression, log_odds: float) -> bool:
    """Return whether a long enough absence leads all other paths by these log odds."""
    away = detector.paths[AWAY]
    acting = detector.paths[best_hypothesis(detector, AWAY + 1)]
    shortest = tuning.SHORTEST_ABSENCE
    if level_is_doubtful(detector.statistics, regression):
        shortest = tuning.SHORTEST_DOUBTFUL_ABSENCE
    has_lasted = away["windows"] * regression.clock[0]["period"] >= shortest
    return bool(has_lasted and away["score"] - acting["score"] > log_odds)


@lean
def _survives(detector: ActivityDetector, hypothesis: int) -> bool:
    """Return whether a path is better than a switch from the best one would be."""
    path = detector.paths[hypothesis]
    return bool(path["score"] + path["level_credit"] > -tuning.SWITCH_PENALTY)


@lean
def _switch_paths(
    detector: ActivityDetector, regression: Regression, prediction: Prediction
) -> None:
    """Replace each path that lags too far by a switch from the best one, as this window begins."""
    best = best_hypothesis(detector)
    clock = regression.clock[0]
    for hypothesis in range(HYPOTHESES):
        path = detector.paths[hypothesis]
        if _survives(detector, hypothesis):
            continue
        path["score"] = -tuning.SWITCH_PENALTY
        if hypothesis == AWAY or best == AWAY:
            path["since"] = clock["end"] - clock["period"]
            path["windows"] = 0
        else:
            path["since"] = detector.paths[best]["since"]
            path["windows"] = detector.paths[best]["windows"]
        if hypothesis < WITH_LEVEL:
            restart_level(detector.statistics, regression, prediction, hypothesis)


@lean
def _renew_verdict(detector: ActivityDetector, regression: Regression) -> None:
    """Change the verdict if the other one leads clearly, and has lasted long enough."""
    verdict = detector.verdict[0]
    away = detector.paths[AWAY]
    acting = detector.paths[best_hypothesis(detector, AWAY + 1)]
    if is_away(detector):
        has_lasted = acting["windows"] * regression.clock[0]["period"] >= tuning.SHORTEST_HOLD
        if has_lasted and acting["score"] - away["score"] > tuning.DECISION_LOG_ODDS:
            verdict["is_away"] = False
            verdict["since"] = acting["since"]
    elif absence_leads(detector, regression, tuning.DECISION_LOG_ODDS):
        verdict["is_away"] = True
        verdict["since"] = away["since"]
