"""Decides whether the dynamics explain the motion, and if not, which repair would.

All figures here are shares of a state's mean square rate of change, as `residual` defines them.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bayesgame_ros.findings import Effect, Finding
from bayesgame_ros.game.kinematics import find_rates
from bayesgame_ros.health.plant import model_repairs, signal_repairs
from bayesgame_ros.health.plant.model import Hypothesis
from bayesgame_ros.health.plant.repair import Evidence, Repair
from bayesgame_ros.health.plant.residual import PlantResidual
from bayesgame_ros.inference import levels
from bayesgame_ros.numerics import Array, Mask

# Whether there is a misfit.
_FEWEST_TRIPLES = 16  # With fewer, the noise is too poorly known.
_TRIPLES_PER_BLOCK = 3  # The triples overlap, so only one in so many is independent.
_CRITICAL_VALUE = _TRIPLES_PER_BLOCK * float(levels.chi_square(levels.MONITORING, 1)[-1])
_SMALLEST_SHARE = 5e-4  # Simpson's rule on block means is no better than this.
_NOISE_UNCERTAINTY = 2  # The noise's share is known to this factor.

# Whether a repair mends it.
_MOST_LEFT = 0.25  # Of the misfit, and of the motion. Ordinary friction takes up to a tenth.
_AFFECTED = 0.25  # A repair concerns the states that gain this much of the largest gain.

# Which repairs are named.
_EQUAL_GAIN = 0.02  # Repairs whose gains differ by less than this share are not told apart.
_EQUAL_REMAINDER = 0.5  # But they are if one leaves this much more than the best does.
_MOST_NAMED = 3  # A longer list helps nobody.

# Whether its settings are given. A true repair leaves up to about 1.2 times the noise's share. A
# time shift that only mimics a sensor's low-pass filter leaves 1.8 times, and biased costs.
_ABOUT_NOISE = 1.5

# Faults that have no repair.
_MOST_NOISE = 0.025  # Slow noise passes for motion, so a state must move well above white noise.
_CONSTANT_RANGE = 1e-12  # Means of equal values differ by less than this share.
_DEAD_MISFIT = 0.25  # A constant position or rate is dead if it leaves this much unexplained.
_GROSS_MISFIT = 0.5  # This much is reported even though no repair is found.

_REPAIR_KINDS = (
    signal_repairs.reversed_signs,
    model_repairs.wrong_acts_on,
    signal_repairs.wrong_time_unit,
    signal_repairs.time_shifts,
    signal_repairs.input_offsets,
    model_repairs.wrong_constants,
    signal_repairs.wrong_scales,
    model_repairs.wrong_input_gain,
    signal_repairs.wrong_frames,
    model_repairs.wrong_matrix_entries,
)
"""The simpler kinds come first, since of repairs that fit equally well the first is advised."""


class _Candidate(NamedTuple):
    """A repair that mends the misfit."""

    repair: Repair
    shares: Array
    """What it leaves unexplained of each state."""


def diagnose(evidence: Evidence, pause: Callable[[], None]) -> Finding | None:
    """Return a finding if the dynamics misfit and a cause is found, or if they misfit grossly.

    `pause` is called between the repairs, so that other threads can run.
    """
    residual = evidence.residual
    if residual.triples < _FEWEST_TRIPLES:
        return None
    shares = residual.shares(residual.given)
    if not _exceeds_noise(residual, shares):
        return None
    dead_state = _find_dead_state(evidence, shares)
    if dead_state:
        return dead_state
    candidates = _try_repairs(evidence, shares, pause)
    if candidates:
        return _advise(evidence, shares, _best_candidates(shares, candidates))
    return _report_gross_misfit(evidence, shares)


def _exceeds_noise(residual: PlantResidual, shares: Array) -> bool:
    """Return whether any state's share lies significantly above that of the noise."""
    by_chance = residual.noise_shares * _CRITICAL_VALUE / residual.triples
    excess = shares - residual.noise_shares
    return bool((excess > np.maximum(_SMALLEST_SHARE, by_chance)).any())


def _try_repairs(evidence: Evidence, shares: Array, pause: Callable[[], None]) -> list[_Candidate]:
    """Fit every repair, and return those that mend the misfit."""
    candidates = []
    for kind in _REPAIR_KINDS:
        for repair in kind(evidence):
            pause()
            shares_after = evidence.residual.shares(repair.hypothesis)
            if _mends(evidence.residual, shares, shares_after):
                candidates.append(_Candidate(repair=repair, shares=shares_after))
    return candidates


def _mends(residual: PlantResidual, before: Array, after: Array) -> bool:
    """Return whether a repair removes most of what is not noise, in the states that it concerns."""
    gains = before - after
    affected = gains >= _AFFECTED * gains.max()
    left = after[affected].sum()
    if not gains.sum() > max(_SMALLEST_SHARE, _CRITICAL_VALUE * left / residual.triples):
        return False
    noise = residual.noise_shares[affected].sum()
    excess_before = before[affected].sum() - noise
    excess_after = left - _NOISE_UNCERTAINTY * noise
    explains_motion = after[affected].max() <= _MOST_LEFT
    return bool(explains_motion and excess_after <= _MOST_LEFT * excess_before)


def _best_candidates(before: Array, candidates: Sequence[_Candidate]) -> list[_Candidate]:
    """Return those that fit about as well as the best, without two that say the same."""
    least = min(candidate.shares.sum() for candidate in candidates)
    slack_by_gain = _EQUAL_GAIN * (before.sum() - least)
    slack_by_remainder = max(_EQUAL_REMAINDER * least, _SMALLEST_SHARE)
    most = least + min(slack_by_gain, slack_by_remainder)
    best: list[_Candidate] = []
    for candidate in candidates:
        slots = candidate.repair.remapped_slots
        is_said = bool(slots) and any(slots == other.repair.remapped_slots for other in best)
        if candidate.shares.sum() <= most and not is_said:
            best.append(candidate)
    return best


def _advise(evidence: Evidence, before: Array, best: Sequence[_Candidate]) -> Finding:
    """Return the finding of the first repair, which also names others that fit as well."""
    chosen = best[0]
    advice = chosen.repair.advice
    state = int((before - chosen.shares).argmax())
    text = (
        f"{_describe_misfit(evidence, state, before)}, and {_percent(chosen.shares[state])} if "
        f"{chosen.repair.cause}. To mend that, {advice.text}."
    )
    for other in best[1:_MOST_NAMED]:
        text += f" It fits as well that {other.repair.cause}: then {other.repair.advice.text}."

    residual = evidence.residual
    is_known_to_work = _leaves_only_noise(residual, chosen) and _is_unambiguous(residual, best)
    return replace(advice, text=text, settings=advice.settings if is_known_to_work else {})


def _leaves_only_noise(residual: PlantResidual, candidate: _Candidate) -> bool:
    """Return whether a repair brings every state's share down to about that of the noise.

    A repair that leaves more may only mimic a cause that is not among the repairs, as a smaller
    scale mimics a deadband. To apply it would then make the costs worse.
    """
    noise = residual.noise_shares_under(candidate.repair.hypothesis)
    return bool((candidate.shares <= _ABOUT_NOISE * noise + _SMALLEST_SHARE).all())


def _is_unambiguous(residual: PlantResidual, best: Sequence[_Candidate]) -> bool:
    """Return whether all repairs that fit equally well would also give the same costs."""
    repairs = [candidate.repair for candidate in best]
    if len(repairs) == 1:
        return True
    if all(repair.advice.effect == Effect.NOTE for repair in repairs):
        return True
    # With the same data and the same G, two repairs can only fit alike by giving the same f.
    return all(_changes_only_drift(residual, repair.hypothesis) for repair in repairs)


def _changes_only_drift(residual: PlantResidual, hypothesis: Hypothesis) -> bool:
    given = residual.given
    if hypothesis.rows is not given.rows or hypothesis.time_scale != given.time_scale:
        return False
    return np.allclose(residual.model.input_matrix(hypothesis), residual.model.input_matrix(given))


def _find_dead_state(evidence: Evidence, shares: Array) -> Finding | None:
    """Return a finding if only one of a position and its rate ever changes."""
    residual = evidence.residual
    is_constant = _is_constant(residual)
    moves = residual.noise_shares < _MOST_NOISE
    excess = shares - residual.noise_shares
    rates = find_rates(evidence.setup.game)
    dead = []
    for position, rate in rates.items():
        if rate in residual.estimated or not excess[position] > _DEAD_MISFIT:
            continue
        if is_constant[position] and not is_constant[rate]:
            dead.append(position)
        elif is_constant[rate] and not is_constant[position] and moves[position]:
            dead.append(rate)
    if not dead:
        return None
    # The rate of a measured position can be estimated without trusting the model.
    measured_positions = set(evidence.sources.states) - set(dead)
    estimable = {rate for position, rate in rates.items() if position in measured_positions}
    settings = _list_as_unmeasured(evidence, dead) if estimable.issuperset(dead) else {}
    return _describe_dead_field(evidence, dead[0], "state", settings)


def _list_as_unmeasured(evidence: Evidence, states: Sequence[int]) -> dict[str, Any]:
    """Return the setting that has these states estimated, if the sources can stay as they are.

    They can if they name a field or a column for every state, or if a table's columns are found
    by the states' names.
    """
    setup = evidence.setup
    signals = setup.file.signals
    named = sum(len(source.fields or source.columns or ()) for source in signals.state)
    has_lists = any(len(source.scale) > 1 or len(source.offset) > 1 for source in signals.state)
    is_read_by_name = evidence.sources.from_table and not named and not has_lists
    if named != setup.game.states and not is_read_by_name:
        return {}
    names = [setup.quantities[state].name for state in states]
    return {"signals.unmeasured": [*signals.unmeasured, *names]}


def _report_gross_misfit(evidence: Evidence, shares: Array) -> Finding | None:
    """Return a finding if most of a state's motion is unexplained, and the estimator needs it."""
    residual = evidence.residual
    if evidence.setup.file.estimator.derivative != "model":
        return None
    moves = residual.noise_shares < _MOST_NOISE
    excess = np.where(moves, shares - residual.noise_shares, 0.0)
    state = int(excess.argmax())
    if excess[state] <= _GROSS_MISFIT:
        return None

    is_constant = _is_constant(residual)
    gains = residual.model.input_matrix(residual.given)[:, state]  # (blocks, columns of G)
    first_input = residual.model.layout.inputs.start
    for slot in evidence.sources.inputs:
        if is_constant[slot] and gains[:, slot - first_input].any():
            return _describe_dead_field(evidence, slot, "player", settings={})
    text = (
        f"{_describe_misfit(evidence, state, shares)}, and no single repair mends that. Check the "
        "model, the units and the frames; if something else pushes the system, declare it under "
        "disturbances."
    )
    subject = evidence.setup.quantities[state].name
    return Finding("motion_unexplained", text, subject=subject, effect=Effect.FAULT)


def _is_constant(residual: PlantResidual) -> Mask:
    """Mark the slots whose value never changes."""
    rows = residual.given.rows
    return np.asarray(np.ptp(rows, axis=0) <= _CONSTANT_RANGE * np.abs(rows[0]))


def _describe_dead_field(
    evidence: Evidence, slot: int, owner: str, settings: dict[str, Any]
) -> Finding:
    """`owner` says whether the field belongs to a "state" or to a "player"."""
    sources = evidence.sources
    value = evidence.residual.given.rows[0, slot]
    text = (
        f"The field is dead: {sources.describe([slot])} is always {value:.3g} while the system "
        f"moves, so the driver probably does not fill it. List its {owner} under "
        f"signals.unmeasured, or take it from another field under {sources.key(slot)}."
    )
    subject = sources.subject([slot])
    return Finding("field_dead", text, subject=subject, settings=settings, effect=Effect.FAULT)


def _describe_misfit(evidence: Evidence, state: int, shares: Array) -> str:
    name = evidence.setup.quantities[state].name
    return f"The dynamics leave {_percent(shares[state])} of the motion of {name} unexplained"


def _percent(share: float) -> str:
    """Return a share in words, with two digits at most."""
    if share > 0.995:
        return "all"
    if share > 0.05:
        return f"{share:.0%}"
    return f"{100 * share:.2g}%"
