"""Repairs of the signals: their sign, scale, offset, frame and timing.

Each function fits one kind of fault to the motion, and yields the repairs whose size matters.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from scipy import linalg

from bayesgame_ros.findings import Effect, Finding
from bayesgame_ros.health.plant.model import Hypothesis
from bayesgame_ros.health.plant.repair import (
    SMALLEST_FACTOR,
    Evidence,
    Repair,
    fit_parameter,
    fit_parameters,
    is_notable,
)
from bayesgame_ros.health.plant.residual import PlantResidual
from bayesgame_ros.health.plant.sources import Cure, set_numbers
from bayesgame_ros.numerics import Array

# Anything smaller than these is a rig's ordinary imprecision.
_SMALLEST_OFFSET = 0.1  # Times the input's standard deviation.
_SMALLEST_ROTATION = SMALLEST_FACTOR - 1  # Radians.
_SMALLEST_SHIFT = 0.015  # Seconds.
_SMALLEST_SHIFT_IN_SAMPLES = 1.5

# A time shift is searched for on a grid, in seconds, and then on a finer one around the best.
_COARSE_SHIFTS = np.arange(-5, 6) / 20
_FINE_SHIFTS = np.arange(-4, 6) / 100

_SECONDS_PER_UNIT = {"ms": 1e-3, "us": 1e-6, "ns": 1e-9}


def reversed_signs(evidence: Evidence) -> Iterator[Repair]:
    """Yield the reversal of each signal, and of each whole source."""
    sources = evidence.sources
    for slots in sources.singly_and_by_source():
        cure = _rescale(evidence, slots, -1)
        yield Repair(
            hypothesis=scale_slots(evidence.residual.given, slots, -1),
            cause=f"the sign of {sources.describe(slots)} is reversed",
            advice=Finding(
                "sign_reversed",
                cure.text,
                subject=sources.subject(slots),
                settings=cure.settings,
                effect=Effect.FAULT,
            ),
            remapped_slots=slots,
        )


def wrong_scales(evidence: Evidence) -> Iterator[Repair]:
    """Yield the best factor for each signal, and for each whole source."""
    sources = evidence.sources
    for slots in sources.singly_and_by_source():
        scaled_by = partial(scale_slots, evidence.residual.given, slots)
        factor = fit_parameter(evidence.residual, scaled_by, start=1.0)
        if not is_notable(factor):
            continue
        cure = _rescale(evidence, slots, factor)
        text = cure.text
        if slots[0] in sources.forcing:
            text += ", or scale its B or g alike"
        yield Repair(
            hypothesis=scaled_by(factor),
            cause=f"{sources.describe(slots)} is off by a factor of {factor:.3g}",
            advice=Finding(
                "scale_wrong",
                text,
                subject=sources.subject(slots),
                settings=cure.settings,
                effect=Effect.FAULT,
            ),
            remapped_slots=slots,
        )


def scale_slots(given: Hypothesis, slots: Sequence[int], factor: float) -> Hypothesis:
    """Return the hypothesis in which these signals are multiplied by a factor."""
    gains = np.ones(given.rows.shape[1])
    gains[slots] = factor
    return given._replace(rows=given.rows * gains, column_gains=gains)


def _rescale(evidence: Evidence, slots: Sequence[int], factor: float) -> Cure:
    """Return the cure that multiplies these signals, and so their scales and offsets alike."""
    sources = evidence.sources
    channels = [sources.channels[slot] for slot in slots]
    cure = sources.set_option("scale", {each.slot: factor * each.scale for each in channels})
    if any(each.offset for each in channels):
        more = sources.set_option("offset", {each.slot: factor * each.offset for each in channels})
        cure = Cure(text=f"{cure.text} and {more.text}", settings=cure.settings | more.settings)
    if slots[0] in sources.states and not _can_rescale_states_alone(evidence.residual, slots):
        return cure._replace(settings={})
    return cure


def _can_rescale_states_alone(residual: PlantResidual, states: Sequence[int]) -> bool:
    """Return whether a new scale for these states would be a complete repair.

    Their reference or measured derivative may share the fault, which the residual cannot show.
    And the source may list states without a sensor, which the new list of scales lacks.
    """
    signals = residual.model.layout.split(residual.given.rows)
    has_companions = signals.reference[:, states].any() or signals.derivative[:, states].any()
    return not has_companions and not residual.estimated


def input_offsets(evidence: Evidence) -> Iterator[Repair]:
    """Yield the best offset for each input and disturbance.

    Inputs that act alike fit equally well. The one whose mean the offset explains comes first.
    """
    given = evidence.residual.given
    offsets = {}
    for slot in evidence.sources.forcing:
        offset = fit_parameter(evidence.residual, partial(_add_offset, given, slot), start=0.0)
        if abs(offset) > _SMALLEST_OFFSET * given.rows[:, slot].std():
            offsets[slot] = offset

    def mean_after_repair(slot: int) -> float:
        return abs(given.rows[:, slot].mean() + offsets[slot])

    for slot in sorted(offsets, key=mean_after_repair):
        yield _offset_repair(evidence, slot, offsets[slot])


def _add_offset(given: Hypothesis, slot: int, offset: float) -> Hypothesis:
    rows = given.rows.copy()
    rows[:, slot] += offset
    return given._replace(rows=rows)


def _offset_repair(evidence: Evidence, slot: int, offset: float) -> Repair:
    sources = evidence.sources
    cure = sources.set_option("offset", {slot: sources.channels[slot].offset + offset})
    side = "little" if offset > 0 else "much"
    # The estimator learns a player's offset as a habit, which leaves the costs right.
    is_learned = (
        slot in sources.inputs
        and not evidence.residual.model.unmeasured_inputs
        and evidence.setup.file.estimator.method != "paper"
    )
    return Repair(
        hypothesis=_add_offset(evidence.residual.given, slot, offset),
        cause=f"{sources.describe([slot])} reads {abs(offset):.2g} too {side}",
        advice=Finding(
            "input_offset",
            cure.text,
            subject=sources.subject([slot]),
            settings=cure.settings,
            effect=Effect.NOTE if is_learned else Effect.FAULT,
        ),
    )


def wrong_frames(evidence: Evidence) -> Iterator[Repair]:
    """Yield a rotation, swap or reflection for each input or disturbance with several axes.

    It is the orthogonal factor in the polar decomposition of the best linear map of the axes.
    """
    sources = evidence.sources
    for slots in sources.by_source():
        if len(slots) == 1 or slots[0] not in sources.forcing:
            continue
        identity = np.eye(len(slots))
        mapped_by = partial(_map_axes, evidence.residual.given, slots)
        best_map = fit_parameters(evidence.residual, mapped_by, start=identity.ravel())
        rotation, _ = linalg.polar(best_map.reshape(identity.shape))
        if np.abs(rotation - identity).max() > _SMALLEST_ROTATION:
            entries = (rotation.round(2) + 0.0).tolist()  # Adding zero turns -0.0 into 0.0.
            text = (
                f"transform {sources.key(slots[0])} into the state's frame, or multiply its B or g "
                f"from the right by {entries}"
            )
            yield Repair(
                hypothesis=mapped_by(rotation),
                cause=f"the axes {sources.describe(slots)} are {_describe_rotation(rotation)}",
                advice=Finding(
                    "frame_wrong", text, subject=sources.subject(slots), effect=Effect.FAULT
                ),
                remapped_slots=slots,
            )


def _map_axes(given: Hypothesis, slots: Sequence[int], matrix: Array) -> Hypothesis:
    """Return the hypothesis in which a matrix, which may come flat, multiplies these signals."""
    rows = given.rows.copy()
    rows[:, slots] = rows[:, slots] @ matrix.reshape(len(slots), len(slots)).T
    return given._replace(rows=rows)


def _describe_rotation(orthogonal: Array) -> str:
    if np.linalg.det(orthogonal) < 0:
        return "swapped or mirrored"
    largest_angle = np.abs(np.angle(np.linalg.eigvals(orthogonal))).max()
    return f"rotated by {math.degrees(largest_angle):.0f} degrees"


def wrong_time_unit(evidence: Evidence) -> Iterator[Repair]:
    """Yield the best speed of the clock. A table in a known wrong unit stops a replay."""

    def at_speed(speed: float) -> Hypothesis:
        return evidence.residual.given._replace(time_scale=1 / speed)

    speed = fit_parameter(evidence.residual, at_speed, start=1.0)
    if not (speed > 0 and is_notable(speed)):
        return
    units = [unit for unit, seconds in _SECONDS_PER_UNIT.items() if not is_notable(speed * seconds)]
    settings = {}
    effect = Effect.FAULT
    if not evidence.sources.from_table:
        text = "play the log at its real speed or with use_sim_time, or mend its clock"
    elif not units:
        text = "set signals.csv.time_unit"
    else:
        text = f"set signals.csv.time_unit: {units[0]}"
        settings = {"signals.csv.time_unit": units[0]}
        effect = Effect.FATAL
    yield Repair(
        hypothesis=at_speed(speed),
        cause=f"a second of its time is really {1 / speed:.3g} s",
        advice=Finding("time_unit_wrong", text, settings=settings, effect=effect),
    )


def time_shifts(evidence: Evidence) -> Iterator[Repair]:
    """Yield the best time shift of each source and of each topic, against the first state."""
    mapping = evidence.setup.mapping
    by_source = evidence.sources.by_source()
    by_topic = [[channel.slot for channel in stream.channels] for stream in mapping.streams]
    groups = by_source + [slots for slots in by_topic if slots not in by_source]
    smallest = max(_SMALLEST_SHIFT, _SMALLEST_SHIFT_IN_SAMPLES * evidence.sample_interval)
    for slots in groups:
        if mapping.channels[0].slot in slots:
            continue
        shift = _best_shift(evidence.residual, slots)
        if abs(shift) >= smallest:
            yield _shift_repair(evidence, slots, shift)


def _best_shift(residual: PlantResidual, slots: Sequence[int]) -> float:
    best = 0.0
    for steps in (_COARSE_SHIFTS, _FINE_SHIFTS):
        misfits = [residual.shares(_delay(residual, slots, best + step)).sum() for step in steps]
        best = round(best + float(steps[np.argmin(misfits)]), 2)
    return best


def _delay(residual: PlantResidual, slots: Sequence[int], shift: float) -> Hypothesis:
    """Return the hypothesis in which these signals come `shift` seconds later.

    They are interpolated linearly within each stretch without a gap, and extrapolated at its ends.
    """
    stretches = residual.stretches
    first_of_stretch = np.searchsorted(stretches, stretches, "left")
    last_of_stretch = np.searchsorted(stretches, stretches, "right") - 1
    block_seconds = np.median(np.diff(residual.times))
    positions = np.arange(len(stretches)) - shift / block_seconds

    left = np.minimum(np.floor(positions).astype(int), last_of_stretch - 1)
    left = np.maximum(left, first_of_stretch)
    right = np.minimum(left + 1, last_of_stretch)
    values = residual.given.rows[:, slots]
    rows = residual.given.rows.copy()
    rows[:, slots] = values[left] + (positions - left)[:, None] * (values[right] - values[left])
    return residual.given._replace(rows=rows)


def _shift_repair(evidence: Evidence, slots: Sequence[int], shift: float) -> Repair:
    sources = evidence.sources
    keys = list(dict.fromkeys(f"{sources.key(slot)}.time_shift" for slot in slots))
    cure = set_numbers(keys, sources.channels[slots[0]].time_shift + shift)
    side = "early" if shift > 0 else "late"
    # An input also seems early if the plant feels it late, as through a filter. The player did
    # act at the stamped time then, and a shift would bias the costs.
    may_be_actuator_lag = shift > 0 and any(slot in sources.inputs for slot in slots)
    # The key shifts its whole source, which is wrong if only one frame of it is off.
    is_known_to_work = sources.are_whole_sources(slots) and not may_be_actuator_lag
    return Repair(
        hypothesis=_delay(evidence.residual, slots, shift),
        cause=f"{sources.describe(slots)} is timed {1e3 * abs(shift):.0f} ms too {side}",
        advice=Finding(
            "time_shifted",
            cure.text,
            subject=sources.subject(slots),
            settings=cure.settings if is_known_to_work else {},
            effect=Effect.FAULT,
        ),
    )
