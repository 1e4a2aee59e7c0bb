"""Names a field that the driver does not fill, which many a repair of the model could mimic."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayesgame_ros.findings import Effect, Finding
from bayesgame_ros.health.plant.repair import Evidence, with_columns
from bayesgame_ros.health.plant.residual import PlantResidual
from bayesgame_ros.numerics import Array, Mask

MOST_NOISE = 0.025
"""Slow noise passes for motion, so a state moves only if white noise has less than this share."""

DEAD_MISFIT = 0.125
"""A constant field is dead if it could account for this much unexplained motion. Ordinary friction
takes up to a tenth."""

_CONSTANT_RANGE = 1e-12  # Means of equal values differ by less than this share.


def find_dead_state(evidence: Evidence, shares: Array) -> Finding | None:
    """Return a finding if only one of a position and its rate ever changes."""
    residual = evidence.residual
    is_constant = _is_constant(residual)
    moves = residual.noise_shares < MOST_NOISE
    excess = shares - residual.noise_shares
    rates = residual.model.rates
    dead = []
    for position, rate in rates.items():
        if rate in residual.estimated or not excess[position] > DEAD_MISFIT:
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
    return _describe_dead_field(evidence, dead[0], settings)


def find_dead_field(evidence: Evidence, is_unexplained: Mask) -> Finding | None:
    """Return a finding if a constant signal enters the equation of one of these states."""
    residual = evidence.residual
    given = residual.given
    is_constant = _is_constant(residual)
    scaled = residual.scaled(given)
    for slot in (*evidence.sources.forcing, *evidence.sources.states):
        if not is_constant[slot]:
            continue
        wave = np.sin(residual.series.times)[:, None]
        moved = residual.scaled(with_columns(given, [slot], given.rows[:, [slot]] + wave))
        enters = ~np.isclose(moved, scaled).all(axis=0)
        if (enters & is_unexplained).any():
            return _describe_dead_field(evidence, slot, settings={})
    return None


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


def _is_constant(residual: PlantResidual) -> Mask:
    """Mark the slots whose value never changes."""
    rows = residual.given.rows
    return np.asarray(np.ptp(rows, axis=0) <= _CONSTANT_RANGE * np.abs(rows[0]))


def _describe_dead_field(evidence: Evidence, slot: int, settings: dict[str, Any]) -> Finding:
    sources = evidence.sources
    value = evidence.residual.given.rows[0, slot]
    cure = f"Take it from another field under {sources.key(slot)}"
    if slot in sources.states:
        cure += ", or list its state under signals.unmeasured"
    elif slot in sources.inputs:
        cure += ", or list its player under signals.unmeasured"
    text = (
        f"The field is dead: {sources.describe([slot])} is always {value:.3g} while the system "
        f"moves, so the driver probably does not fill it. {cure}."
    )
    subject = sources.subject([slot])
    return Finding("field_dead", text, subject=subject, settings=settings, effect=Effect.FAULT)
