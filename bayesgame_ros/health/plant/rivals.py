"""Chooses among repairs that fit the plant's equation equally well, and says if that matters."""

import numpy as np

from bayesgame_ros.findings import Effect
from bayesgame_ros.health.plant.feedback import FeedbackLaws
from bayesgame_ros.health.plant.fitting import Fitted, mend, slow_deviance
from bayesgame_ros.health.plant.lags import InputDelay, InputFilter
from bayesgame_ros.health.plant.repair import Evidence, Repair, Stage
from bayesgame_ros.health.plant.search import Option
from bayesgame_ros.health.plant.timing_repairs import SensorFilter, TimeShift

# A low-pass in the plant gains a χ² of up to about 8 over a true shift, by smoothing noise.
_TELLING_DEVIANCE = 8.0
_DECISIVE_DEVIANCE = 14.0

_SHORT_SHIFT = 0.035  # Seconds. Up to here, to undo a filter instead errs by under 1%.
_SAME_CORRECTION = 0.5  # Two changes to the data are alike if they differ by this share of one.


def rank_rivals(laws: FeedbackLaws, options: list[Option]) -> list[Option]:
    """Return the options that the players' laws allow, and of those the simplest, best first."""
    allowed = [
        option
        for option in options
        if not any(_is_beaten(laws, option, other) for other in options if other is not option)
    ]
    allowed = allowed or options
    least = min(_complexity(option.part) for option in allowed)
    simplest = [option for option in allowed if _complexity(option.part) == least]
    return _decide_lag(laws, _prefer_filter(simplest))


def _prefer_filter(options: list[Option]) -> list[Option]:
    """Put a filter before a short shift, which looks the same and is the rarer cause."""
    first = options[0].part
    if not isinstance(first.repair, TimeShift) or not 0 < _lateness(first) < _SHORT_SHIFT:
        return options

    def is_twin(option: Option) -> bool:
        repair = option.part.repair
        return isinstance(repair, SensorFilter) and set(repair.slots) == set(first.repair.slots)

    return sorted(options, key=is_twin, reverse=True)


def _complexity(part: Fitted) -> int:
    """Return the number of parameters. A lag counts for each device that it must be in."""
    repair, parameters = part
    sources = repair.evidence.sources
    if not isinstance(repair, SensorFilter | TimeShift | InputFilter | InputDelay):
        return len(parameters)
    topics = {sources.channels[slot].topic for slot in repair.slots}
    return len(topics)


def _decide_lag(laws: FeedbackLaws, options: list[Option]) -> list[Option]:
    """Return the lags of the plant alone, if the data rule out that the sensors' timing is off.

    An early input only shortens a player's delay, which is harmless unless that turns negative. So
    such a lead speaks against it, as does a better fit of the plant's equation. If the two are not
    enough, the more probable cause comes first. Where nothing drives the system, the laws are no
    help, and the plant's equation alone must be telling.
    """
    lags = [each for each in options if isinstance(each.part.repair, InputFilter | InputDelay)]
    timings = [each for each in options if each.part.repair.stage == Stage.TIMING]
    if not lags or not timings:
        return options
    residual = lags[0].part.repair.evidence.residual
    for kind in (lags, timings):
        kind.sort(key=lambda each: slow_deviance(residual, each.explanation))
    (repair, parameters), explanation = lags[0]
    deviance = slow_deviance(residual, timings[0].explanation)
    deviance -= slow_deviance(residual, explanation)
    deviance += laws.deviance_of_lead(explanation.hypothesis, repair.slots, parameters[0])

    others = [each for each in options if all(each is not one for one in lags + timings)]
    if deviance > _DECISIVE_DEVIANCE:
        ranked = lags
    elif deviance > (0 if laws.is_driven else _TELLING_DEVIANCE):
        ranked = lags + timings
    else:
        ranked = timings + lags
    return others + ranked if others and others[0] is options[0] else ranked + others


def _is_beaten(laws: FeedbackLaws, option: Option, other: Option) -> bool:
    own = option.explanation.hypothesis
    theirs = other.explanation.hypothesis
    return bool(laws.players_against(own, theirs)) and not laws.players_against(theirs, own)


def _retime_alike(one: Fitted, other: Fitted) -> bool:
    """Return whether two filters or shifts move a signal by about the same time.

    Where only one of them moves a further input, that has too little effect to be seen.
    """
    shares_signal = not set(one.repair.slots).isdisjoint(other.repair.slots)
    if not shares_signal or retimes_state(one.repair) != retimes_state(other.repair):
        return False
    lateness = _lateness(one)
    return abs(lateness - _lateness(other)) <= _SAME_CORRECTION * abs(lateness)


def _lateness(part: Fitted) -> float:
    """Return the seconds by which a filter or a shift finds its signals late."""
    return float(-part.parameters[0] if isinstance(part.repair, TimeShift) else part.parameters[0])


def agree(evidence: Evidence, one: Fitted, other: Fitted) -> bool:
    """Return whether two repairs that fit equally well would also give the same costs."""
    residual = evidence.residual
    first = mend(residual, [one])
    second = mend(residual, [other])
    effects = {
        one.repair.advise(one.parameters, first).finding.effect,
        other.repair.advise(other.parameters, second).finding.effect,
    }
    if Effect.NOTE in effects:
        return effects == {Effect.NOTE}
    if one.repair.stage == other.repair.stage == Stage.TIMING:
        return _retime_alike(one, other)
    if first.time_scale != second.time_scale:
        return False
    change = np.linalg.norm(first.rows - residual.given.rows, axis=0)
    difference = np.linalg.norm(first.rows - second.rows, axis=0)
    if (difference > _SAME_CORRECTION * change).any():
        return False
    if change.any():
        return True
    # With the same data and the same G, two repairs can only fit alike by giving the same f.
    return np.allclose(residual.model.input_matrix(first), residual.model.input_matrix(second))


def retimes_state(repair: Repair) -> bool:
    """Return whether this is a filter or a shift of some state."""
    states = repair.evidence.sources.states
    return repair.stage == Stage.TIMING and not set(repair.slots).isdisjoint(states)
