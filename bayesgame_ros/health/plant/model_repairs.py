"""Repairs of the model: what the plant acts on, its constants, and its matrices.

Each function fits one kind of fault to the motion, and yields the repairs whose size matters.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from bayesgame_ros.findings import Effect, Finding
from bayesgame_ros.health.plant.model import Hypothesis
from bayesgame_ros.health.plant.repair import Evidence, Repair, fit_parameter, is_notable
from bayesgame_ros.health.plant.residual import PlantResidual
from bayesgame_ros.health.plant.signal_repairs import scale_slots
from bayesgame_ros.health.plant.sources import set_numbers


def wrong_acts_on(evidence: Evidence) -> Iterator[Repair]:
    """Yield the other value of `dynamics.acts_on`, which matters only with a reference."""
    if not evidence.setup.file.signals.reference:
        return
    given = evidence.residual.given
    other = "error" if given.acts_on_state else "state"
    yield Repair(
        hypothesis=given._replace(acts_on_state=not given.acts_on_state),
        cause=f"the plant acts on the {other}",
        advice=Finding(
            "acts_on_wrong",
            f"set dynamics.acts_on: {other}",
            settings={"dynamics.acts_on": other},
            effect=Effect.FAULT,
        ),
    )


def wrong_constants(evidence: Evidence) -> Iterator[Repair]:
    """Yield the best value of each constant of the formulas."""
    residual = evidence.residual
    for name, value in residual.model.constants.items():
        with_value = partial(_set_constant, residual, name)
        fitted = fit_parameter(residual, with_value, start=value)
        if value and not is_notable(fitted / value):
            continue
        cure = set_numbers([f"constants.{name}"], fitted)
        yield Repair(
            hypothesis=with_value(fitted),
            cause=f"{name} is about {fitted:.3g}, not {value:.3g}",
            advice=Finding(
                "constant_wrong", cure.text, settings=cure.settings, effect=Effect.FAULT
            ),
        )


def _set_constant(residual: PlantResidual, name: str, value: float) -> Hypothesis:
    constants = residual.model.constants | {name: value}
    return residual.given._replace(constants=np.array(list(constants.values())))


def wrong_input_gain(evidence: Evidence) -> Iterator[Repair]:
    """Yield one factor for all inputs, as a wrong mass gives, unless a constant can say that."""
    slots = evidence.sources.forcing
    if len(slots) < 2 or evidence.residual.model.constants:
        return
    scaled_by = partial(scale_slots, evidence.residual.given, slots)
    factor = fit_parameter(evidence.residual, scaled_by, start=1.0)
    if is_notable(factor):
        yield Repair(
            hypothesis=scaled_by(factor),
            cause=f"all inputs act {factor:.3g} times as strongly as modelled",
            advice=Finding("input_gain_wrong", "scale each B or g by that", effect=Effect.FAULT),
        )


def wrong_matrix_entries(evidence: Evidence) -> Iterator[Repair]:
    """Yield the best value of each entry of A that is not zero, in the row that fits worst."""
    residual = evidence.residual
    matrices = evidence.setup.game.matrices
    if not matrices or not evidence.setup.file.dynamics.A:
        return
    a_matrix = matrices[0]
    row = int((residual.shares(residual.given) - residual.noise_shares).argmax())
    for column in np.flatnonzero(a_matrix[row]):
        value = a_matrix[row, column]
        changed_by = partial(_change_entry, residual, row, int(column))
        change = fit_parameter(residual, changed_by, start=0.0)
        fitted = value + change
        if not is_notable(fitted / value):
            continue
        cure = set_numbers([f"dynamics.A.{row}.{column}"], fitted)
        yield Repair(
            hypothesis=changed_by(change),
            cause=f"A[{row}][{column}] is about {fitted:.3g}, not {value:.3g}",
            advice=Finding(
                "matrix_entry_wrong", cure.text, settings=cure.settings, effect=Effect.FAULT
            ),
        )


def _change_entry(residual: PlantResidual, row: int, column: int, change: float) -> Hypothesis:
    points = residual.model.operating_points(residual.given)
    added_drift = np.zeros(points.shape)
    added_drift[:, row] = change * points[:, column]
    return residual.given._replace(added_drift=added_drift)
