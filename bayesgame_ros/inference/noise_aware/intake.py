"""Lets each window into a player's regression, unless the player was away in it."""

from bayesgame_ros._jit import lean
from bayesgame_ros.inference.noise_aware.activity.detector import (
    absence_leads,
    best_hypothesis,
    detect_activity,
    is_away,
    windows_in_doubt,
)
from bayesgame_ros.inference.noise_aware.activity.held import append_slot, count_held, pop_oldest
from bayesgame_ros.inference.noise_aware.activity.hypotheses import AWAY
from bayesgame_ros.inference.noise_aware.activity.tuning import DROPPING_LOG_ODDS, MOST_HELD_WINDOWS
from bayesgame_ros.inference.noise_aware.learner import Learner, learn_window
from bayesgame_ros.inference.noise_aware.policy.moments import stack_row
from bayesgame_ros.inference.noise_aware.policy.outliers import may_be_clipped
from bayesgame_ros.inference.noise_aware.policy.prediction import predict_responses
from bayesgame_ros.inference.noise_aware.schedule import WORTHWHILE_INFLUENCE
from bayesgame_ros.inference.noise_aware.windowing.instruments import fill_instruments
from bayesgame_ros.inference.noise_aware.windowing.recent import clear_integrals
from bayesgame_ros.numerics import copy_into


@lean
def add_window(learner: Learner) -> float:
    """Judge whether the player acts in the newest window, and learn the windows in which they did.

    While they may have let go, their windows wait. These are dropped if that turns out to be so,
    and are learned late if not. Return the summed influence of the windows that were learned.
    """
    _predict(learner, _hold_newest(learner))
    copy_into(learner.held.newest_prediction, learner.prediction.mean)
    detector = learner.activity
    if learner.may_let_go:
        limits = learner.regression.assumed.limits
        is_clipped = may_be_clipped(limits, learner.prediction, learner.sample_std)
        detect_activity(detector, learner.regression, learner.prediction, is_clipped)

    if is_away(detector) and best_hypothesis(detector) == AWAY:
        shape = learner.regression.assumed.shape  # Whoever takes hold starts with no integral.
        clear_integrals(learner.recent, shape.first_response, shape.responses)
    if is_away(detector) or absence_leads(detector, learner.regression, DROPPING_LOG_ODDS):
        _drop_held(learner)
        return 0.0
    return _learn_held(learner, kept=min(windows_in_doubt(detector), MOST_HELD_WINDOWS))


@lean
def _hold_newest(learner: Learner) -> int:
    """Put [z, v] of the newest window into the queue, and return its slot."""
    recent = learner.recent
    shape = learner.regression.assumed.shape
    count = len(learner.regression.moments.instrument_products)
    slot = append_slot(learner.held)
    integrals = recent.integrals[1, shape.first_response : shape.first_response + shape.responses]
    fill_instruments(
        recent.exogenous, recent.features[1], integrals, learner.held.rows[slot, :count]
    )
    stack_row(shape, recent, learner.held.rows[slot, count:])
    copy_into(learner.held.last_predictions[slot], learner.held.newest_prediction)
    marks = learner.held.marks[slot]
    marks["reaches_into_gap"] = recent.since_gap[0]["windows"] < shape.depth
    marks["driven"] = recent.since_gap[0]["driven"]
    return slot


@lean
def _predict(learner: Learner, slot: int) -> None:
    count = len(learner.regression.moments.instrument_products)
    predict_responses(learner.regression, learner.held.rows[slot, count:], learner.prediction)
    copy_into(learner.prediction.last_mean, learner.held.last_predictions[slot])


@lean
def _drop_held(learner: Learner) -> None:
    """Drop all windows that wait, as ones in which the player was away."""
    while count_held(learner.held):
        pop_oldest(learner.held)
        learner.activity.verdict[0]["windows_away"] += 1


@lean
def _learn_held(learner: Learner, kept: int) -> float:
    """Learn all but the newest `kept` windows, in order. Return their summed influence.

    The tests of the innovations need predictions that keep up with the data. So once a solve is
    worthwhile, the rest wait for it. That never stops the first two, so the queue still empties.
    """
    has_waited = count_held(learner.held) > 1  # Otherwise the only window is predicted already.
    influence = 0.0
    learned = 0
    while count_held(learner.held) > kept and (learned < 2 or influence < WORTHWHILE_INFLUENCE):
        learned += 1
        slot = pop_oldest(learner.held)
        if has_waited:
            _predict(learner, slot)
        influence += learn_window(learner, slot)
    return influence
