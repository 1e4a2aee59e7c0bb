"""Repairs that multiply signals: a reversed sign, degrees, and any other factor."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from bayesgame_ros.findings import Effect, Finding
from bayesgame_ros.health.plant.companions import companions_of
from bayesgame_ros.health.plant.model import Hypothesis
from bayesgame_ros.health.plant.repair import Advice, Evidence, Repair, Stage, is_notable_factor
from bayesgame_ros.health.plant.sources import Cure, distinct, join_cures, possible_angles
from bayesgame_ros.numerics import Array

DEGREE = math.pi / 180

_KINEMATIC_TOLERANCE = 0.025
"""The ratio of a position to its rate rests on no constant of the model, so it is known this well.
That tells degrees from a rate per minute."""


class _Rescaling(Repair):
    """Multiplies some signals by one factor, and with a state those companions that share it."""

    stage = Stage.SCALE

    def __init__(self, evidence: Evidence, slots: Sequence[int]) -> None:
        super().__init__(evidence, slots)
        residual = evidence.residual
        states = [slot for slot in slots if slot < residual.model.game.states]
        self._companions = [each for state in states for each in companions_of(residual, state)]

    def is_notable(self, parameters: Array) -> bool:
        return True

    def _multiply(self, hypothesis: Hypothesis, factor: float) -> Hypothesis:
        gains = np.ones(len(hypothesis.gains))
        gains[self._all_slots(factor)] = factor
        return hypothesis._replace(rows=hypothesis.rows * gains, gains=hypothesis.gains * gains)

    def _all_slots(self, factor: float) -> list[int]:
        return self.slots + [each.slot for each in self._companions if each.shares(factor)]

    def _cure(self, factor: float, mended: Hypothesis) -> Cure:
        """Return the new scales and offsets, with settings only if they are sure to be all."""
        sources = self.evidence.sources
        slots = [slot for slot in self._all_slots(factor) if slot in sources.channels]
        cure = rescale(self.evidence, slots, mended)
        if all(each.is_decided(factor) for each in self._companions):
            return cure
        text = f"{cure.text}, and do the same for its reference or derivative if that is alike"
        return Cure(text, settings={})


def rescale(evidence: Evidence, slots: Sequence[int], mended: Hypothesis) -> Cure:
    """Return the cure that gives these slots the `mended` scales, and their offsets with them."""
    sources = evidence.sources
    cures = [sources.set_option("scale", slots, lambda each: mended.gains[each.slot] * each.scale)]
    with_offset = [slot for slot in slots if sources.channels[slot].offset]
    if with_offset:
        cures.append(set_offsets(evidence, with_offset, mended))
    return join_cures(cures)


def set_offsets(evidence: Evidence, slots: Sequence[int], mended: Hypothesis) -> Cure:
    """Return the cure that gives these slots the `mended` offsets."""
    return evidence.sources.set_option(
        "offset",
        slots,
        lambda each: mended.gains[each.slot] * each.offset + mended.offsets[each.slot],
    )


class ReversedSign(_Rescaling):
    """Some signals have the opposite sign."""

    starts = ((),)
    starts_idle = False

    def apply(self, hypothesis: Hypothesis, parameters: Array) -> Hypothesis:
        return self._multiply(hypothesis, -1)

    def advise(self, parameters: Array, mended: Hypothesis) -> Advice:
        text, settings = self._cure(-1, mended)
        return Advice(
            f"the sign of {self.described} is reversed",
            Finding("sign_reversed", text, self.subject, settings=settings, effect=Effect.FAULT),
        )


class Degrees(_Rescaling):
    """Some angles or their rates are in degrees, while the model is in radians."""

    starts = ((),)
    starts_idle = False

    def apply(self, hypothesis: Hypothesis, parameters: Array) -> Hypothesis:
        return self._multiply(hypothesis, DEGREE)

    def advise(self, parameters: Array, mended: Hypothesis) -> Advice:
        sources = self.evidence.sources
        text, settings = self._cure(DEGREE, mended)
        read = [slot for slot in self._all_slots(DEGREE) if slot in sources.channels]
        subject = sources.subject([slot for slot in self.slots if slot in sources.states])
        return Advice(
            f"{sources.describe_with_verb(read)} in degrees",
            Finding("unit_degrees", text, subject, settings=settings, effect=Effect.FAULT),
        )


class WrongScale(_Rescaling):
    """Some signals are off by a factor, which is the parameter."""

    starts = ((1.0,), (-1.0,), (0.02,), (50.0,))

    def __init__(self, evidence: Evidence, slots: Sequence[int], exact: Sequence[Repair]) -> None:
        """`exact` holds the repairs with a fixed factor, which stand for one that is near it."""
        super().__init__(evidence, slots)
        self._exact = [repair for repair in exact if set(repair.slots) == set(slots)]
        rates = evidence.residual.model.rates
        self._splits_pair = any((one in slots) != (rate in slots) for one, rate in rates.items())

    def apply(self, hypothesis: Hypothesis, parameters: Array) -> Hypothesis:
        return self._multiply(hypothesis, parameters[0])

    def is_notable(self, parameters: Array) -> bool:
        return is_notable_factor(parameters[0])

    def simplified(self, parameters: Array) -> Repair:
        for repair in self._exact:
            ratio = parameters[0] / (DEGREE if isinstance(repair, Degrees) else -1)
            if self._splits_pair and abs(ratio - 1) > _KINEMATIC_TOLERANCE:
                continue
            if not is_notable_factor(ratio):
                return repair
        return self

    def advise(self, parameters: Array, mended: Hypothesis) -> Advice:
        text, settings = self._cure(parameters[0], mended)
        if self.slots[0] in self.evidence.sources.forcing:
            text += ", or scale its B or g alike"
        elif self.evidence.residual.estimated:
            settings = {}  # The estimated states rest on the wrong unit, and would bias the factor.
        return Advice(
            f"{self.described_with_verb} off by a factor of {parameters[0]:.3g}",
            Finding("scale_wrong", text, self.subject, settings=settings, effect=Effect.FAULT),
        )


def exact_rescalings(evidence: Evidence) -> Iterator[Repair]:
    """Yield the reversal of each signal and source, and degrees for each group of angles."""
    for slots in evidence.sources.singly_and_by_source():
        yield ReversedSign(evidence, slots)
    for slots in _angle_groups(evidence):
        yield Degrees(evidence, slots)


def wrong_scales(evidence: Evidence, exact: Sequence[Repair]) -> Iterator[Repair]:
    """Yield a free factor for each signal and for each source."""
    for slots in evidence.sources.singly_and_by_source():
        yield WrongScale(evidence, slots, exact)


def _angle_groups(evidence: Evidence) -> list[list[int]]:
    """Return all angles and each alone: with their rates, without them, and the rates alone."""
    rates = evidence.residual.model.rates
    measured = evidence.sources.states
    angles = [state for state in possible_angles(evidence.setup, rates) if state in measured]
    groups = []
    for some in [angles, *([angle] for angle in angles)]:
        their_rates = [rates[angle] for angle in some if angle in rates]
        groups.append(some + their_rates)
        if set(their_rates) <= set(measured):  # An estimated rate has the unit of its angle.
            groups += [some, their_rates]
    return distinct(groups)
