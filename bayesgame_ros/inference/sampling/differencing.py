"""Takes the state's derivative as the difference of two samples, where that is meaningful."""

import math
from typing import NamedTuple

import numpy as np

from bayesgame_ros._jit import lean
from bayesgame_ros.game.sample import RowLayout
from bayesgame_ros.numerics import Array, Mask, copy_into, records, wrap_angle

_RESET_RATIO = 8.0  # The model error changes this many times as much as usual at a reset.
_LONGEST_RESET = 2  # Samples. If more in a row change so much, that is the new level of noise.
_CHANGE_MEMORY = 20  # The usual change is an exponential average over about this many samples.
_ROUNDING = 1e-12  # A change of the model error below this is none.
_SAMPLES_AT_REST = 2  # A reference that changes after it was still for so many samples has stepped.


class Differencer(NamedTuple):
    """What is remembered of the last sample."""

    last_row: Array
    last_model_error: Array
    usual_change: Array
    """(states,): how much the model error usually changes from one sample to the next."""
    filtered_point: Array
    status: np.ndarray
    """A record of the `resets` in a row, the samples with the `reference_at_rest`, and whether
    the low-pass `is_primed`."""


def new_differencer(states: int, row_width: int, point_width: int) -> Differencer:
    """Return a differencer that has seen no sample."""
    return Differencer(
        last_row=np.zeros(row_width),
        last_model_error=np.zeros(states),
        usual_change=np.zeros(states),
        filtered_point=np.zeros(point_width),
        status=records("resets reference_at_rest is_primed"),
    )


@lean
def difference(
    differencer: Differencer, row: Array, columns: RowLayout, angles: Mask, dt: float
) -> bool:
    """Replace the row by that of the middle of the last interval, with ẋ = Δx / Δt.

    Return False without an interval, and across a step in the reference, where the mean of two
    samples says nothing of the motion between them.
    """
    status = differencer.status[0]
    last_row = differencer.last_row
    usable = 0 < dt < math.inf

    reference_moved = False
    for j in range(columns.reference.start, columns.reference.stop):
        reference_moved |= row[j] != last_row[j]
    if reference_moved and status["reference_at_rest"] >= _SAMPLES_AT_REST:
        usable = False
    status["reference_at_rest"] = 0 if reference_moved else status["reference_at_rest"] + 1

    for j in range(len(angles)):
        state_change = _move_to_middle(row, last_row, columns.state.start + j, angles[j])
        _move_to_middle(row, last_row, columns.reference.start + j, angles[j])
        if usable:
            row[columns.derivative.start + j] = state_change / dt
    for k in range(columns.inputs.start, columns.inputs.stop):
        _move_to_middle(row, last_row, k, False)
    for k in range(columns.disturbances.start, columns.disturbances.stop):
        _move_to_middle(row, last_row, k, False)
    if not usable:
        status["is_primed"] = False
    return bool(usable)


@lean
def _move_to_middle(row: Array, last_row: Array, column: int, is_angle: bool) -> float:
    """Remember one entry, replace it by its mean with the last one, and return its change."""
    change = float(row[column] - last_row[column])
    if is_angle:
        change = wrap_angle(change)
    last_row[column] = row[column]
    row[column] -= change / 2
    return change


@lean
def is_state_reset(differencer: Differencer, model_error: Array) -> bool:
    """Return whether the model error jumps, as after a gap or a reset to a new start."""
    status = differencer.status[0]
    last = differencer.last_model_error
    usual_change = differencer.usual_change
    jumps = False
    for j in range(len(model_error)):
        jumps |= abs(model_error[j] - last[j]) > _RESET_RATIO * usual_change[j] + _ROUNDING
    is_reset = jumps and status["resets"] < _LONGEST_RESET

    for j in range(len(model_error)):
        change = abs(model_error[j] - last[j])
        last[j] = model_error[j]
        if not jumps:
            usual_change[j] += (change - usual_change[j]) / _CHANGE_MEMORY
        elif not is_reset:
            usual_change[j] = max(usual_change[j], change)
    status["resets"] = status["resets"] + 1 if is_reset else 0
    return bool(is_reset)


@lean
def low_pass(differencer: Differencer, point: Array, gain: float) -> None:
    """Filter e, u and d alike, so that none of them lags behind the others."""
    status = differencer.status[0]
    filtered = differencer.filtered_point
    if not status["is_primed"]:
        gain = 1.0
    for j in range(len(point)):
        filtered[j] += gain * (point[j] - filtered[j])
    status["is_primed"] = True
    copy_into(point, filtered)


def name_differencer(differencer: Differencer) -> dict[str, np.ndarray]:
    """Return writable views of the differencer's memory, by their checkpoint names."""
    return {
        "motion.last_row": differencer.last_row,
        "motion.last_miss": differencer.last_model_error,
        "motion.usual_change": differencer.usual_change,
        "motion.filtered_point": differencer.filtered_point,
        "motion.leaps_in_a_row": differencer.status["resets"],
        "motion.samples_with_reference_still": differencer.status["reference_at_rest"],
        "motion.filter_is_primed": differencer.status["is_primed"],
    }
