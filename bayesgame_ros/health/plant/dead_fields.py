"""Names a field that the driver does not fill, which many a repair of the model could mimic."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayesgame_ros.findings import Effect, Finding
from bayesgame_ros.health.blocks import THIRD_DIFFERENCE_GAIN
from bayesgame_ros.health.plant.repair import Evidence, with_columns
from bayesgame_ros.health.plant.residual import PlantResidual
from bayesgame_ros.numerics import Array, Mask

MOST_NOISE = 0.025
"""Slow noise passes for motion, so a state moves only if white noise has less than this share."""

DEAD_MISFIT = 0.125
"""A constant field is dead if it could account for this much unexplained motion. Ordinary friction
takes up to a tenth."""

_CONSTANT_RANGE = 1e-12  # Means of equal values differ by less than this share.
_DECIMALS = 9
_MEDIAN_SQUARE = 0.455  # Of a normal variable with variance one.
_ONLY_NOISE = 0.5  # White noise has a share of about one, and any motion soon makes it small.

# A field that stops is dead if it has stuck for this share of the test, and if the mean square of
# the residual was at most this share of what it has been since. A player who rests adds no misfit.
_STUCK_SHARE = 0.25
_MISFIT_BEFORE = 0.25


def find_dead_state(evidence: Evidence, shares: Array) -> Finding | None:
    """Return a finding if only one of a position and its rate ever changes."""
    residual = evidence.residual
    never_changes = is_constant(residual.given.rows)
    moves = residual.noise_shares < MOST_NOISE
    excess = shares - residual.noise_shares
    rates = residual.model.rates
    dead = []
    for position, rate in rates.items():
        if rate in residual.estimated or not excess[position] > DEAD_MISFIT:
            continue
        if never_changes[position] and not never_changes[rate]:
            dead.append(position)
        elif never_changes[rate] and not never_changes[position] and moves[position]:
            dead.append(rate)
    if not dead:
        return None
    # The rate of a measured position can be estimated without trusting the model.
    measured_positions = set(evidence.sources.states) - set(dead)
    estimable = {rate for position, rate in rates.items() if position in measured_positions}
    settings = _list_as_unmeasured(evidence, dead) if estimable.issuperset(dead) else {}
    return _describe_dead_fields(evidence, dead, settings)


def find_dead_field(evidence: Evidence, is_unexplained: Mask) -> Finding | None:
    """Return a finding on the constant signals that enter the equation of one of these states.

    It names all of them, since the misfit does not tell which is at fault.
    """
    sources = evidence.sources
    is_dead = _is_stuck(evidence.residual)
    for slots in (sources.forcing, sources.states):
        dead = [slot for slot in slots if is_dead[slot] and _enters(evidence, slot, is_unexplained)]
        if dead:
            return _describe_dead_fields(evidence, dead, settings={})
    return None


def find_silent_inputs(evidence: Evidence, states: Mask) -> list[int]:
    """Return the inputs that hold only noise, among those in the equations of these states."""
    is_noise = noise_shares(evidence.residual.given.rows) > _ONLY_NOISE
    inputs = evidence.sources.inputs
    return [slot for slot in inputs if is_noise[slot] and _enters(evidence, slot, states)]


def is_constant(rows: Array) -> Mask:
    """Mark the columns whose value never changes."""
    return np.asarray(np.ptp(rows, axis=0) <= _CONSTANT_RANGE * np.abs(rows[0]))


def noise_shares(rows: Array) -> Array:
    """Return the share of each column's variance that is white noise. A constant's is NaN."""
    third = np.diff(rows, n=3, axis=0)
    # The median leaves out the jumps across gaps.
    noise = np.median(third**2, axis=0) / (_MEDIAN_SQUARE * THIRD_DIFFERENCE_GAIN)
    return np.asarray(noise / np.where(is_constant(rows), np.nan, rows.var(axis=0)))


def _is_stuck(residual: PlantResidual) -> Mask:
    """Mark the slots that are constant, or that have stopped changing where the misfit begins."""
    rows = residual.given.rows
    is_stuck = is_constant(rows)
    misfit = (residual.scaled(residual.given) ** 2).sum(axis=1)
    is_last_value = np.abs(rows - rows[-1]) <= _CONSTANT_RANGE * np.abs(rows[-1])
    stays_so = np.logical_and.accumulate(is_last_value[::-1])[::-1]
    for slot, is_after in enumerate(stays_so[residual.usable].T):
        if is_after.mean() >= _STUCK_SHARE:
            before = misfit[~is_after].mean() if not is_after.all() else 0.0
            is_stuck[slot] |= before < _MISFIT_BEFORE * misfit[is_after].mean()
    return is_stuck


def _enters(evidence: Evidence, slot: int, states: Mask) -> bool:
    """Return whether a signal enters the equation of one of these states."""
    residual = evidence.residual
    given = residual.given
    wave = np.sin(residual.series.times)[:, None]
    moved = residual.scaled(with_columns(given, [slot], given.rows[:, [slot]] + wave))
    enters = ~np.isclose(moved, residual.scaled(given)).all(axis=0)
    return bool((enters & states).any())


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


def _describe_dead_fields(
    evidence: Evidence, slots: Sequence[int], settings: dict[str, Any]
) -> Finding:
    """Return the finding for these states, or for these inputs and disturbances."""
    sources = evidence.sources
    symptoms = " and ".join(_describe_symptom(evidence, slot) for slot in slots)
    keys = ", ".join(dict.fromkeys(map(sources.key, slots)))
    cure = f"Take it from another field under {keys}"
    if slots[0] in sources.states:
        cure += ", or list its state under signals.unmeasured"
    elif slots[0] in sources.inputs:
        cure += ", or list its player under signals.unmeasured"
    if slots[0] in sources.forcing:
        cure += ". If that reading is true, check the dynamics instead"
    text = (
        f"{'A' if len(slots) > 1 else 'The'} field is dead: {symptoms} while the system moves, so "
        f"the driver probably does not fill it. {cure}."
    )
    subject = sources.subject(slots)
    return Finding("field_dead", text, subject=subject, settings=settings, effect=Effect.FAULT)


def _describe_symptom(evidence: Evidence, slot: int) -> str:
    """Return a clause with the field and its own reading, from before any scale and offset."""
    rows = evidence.residual.given.rows
    channel = evidence.sources.channels[slot]
    # Rounding removes what the mean of a block has added to a reading of zero.
    reading = round((rows[-1, slot] - channel.offset) / channel.scale, _DECIMALS) + 0.0
    verb = "is always" if is_constant(rows)[slot] else "has stuck at"
    return f"{evidence.sources.describe([slot])} {verb} {reading:.3g}"
