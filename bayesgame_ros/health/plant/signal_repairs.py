"""Repairs of what a force sensor reads: an offset, a tool's weight, and the frame of its axes."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import linalg

from bayesgame_ros.findings import Effect, Finding
from bayesgame_ros.health.plant.model import Hypothesis
from bayesgame_ros.health.plant.repair import (
    SMALLEST_FACTOR,
    Advice,
    Evidence,
    Repair,
    Stage,
    spread_of,
    with_columns,
)
from bayesgame_ros.health.plant.sources import distinct, possible_angles, round_fitted
from bayesgame_ros.health.plant.unit_repairs import set_offsets
from bayesgame_ros.numerics import Array

# Anything smaller than these is a rig's ordinary imprecision.
SMALLEST_FORCE = 0.1  # Times the input's standard deviation.
_SMALLEST_ROTATION = SMALLEST_FACTOR - 1  # Radians.


class Offset(Repair):
    """An input or a disturbance is off by a constant, which the parameter gives in deviations."""

    stage = Stage.OFFSET

    def __init__(self, evidence: Evidence, slot: int) -> None:
        super().__init__(evidence, [slot])
        self._unit = float(spread_of(evidence, [slot])[0])

    def apply(self, hypothesis: Hypothesis, parameters: Array) -> Hypothesis:
        added = np.zeros(len(hypothesis.offsets))
        added[self.slots] = parameters[0] * self._unit
        return hypothesis._replace(rows=hypothesis.rows + added, offsets=hypothesis.offsets + added)

    def is_notable(self, parameters: Array) -> bool:
        return bool(abs(parameters[0]) > SMALLEST_FORCE)

    def is_possible(self, parameters: Array) -> bool:
        if self.slots[0] in self.evidence.sources.inputs:
            return True
        # A probe is mostly made by a program, so one whose mean is zero has no offset.
        mean = self.evidence.residual.given.rows[:, self.slots[0]].mean()
        return bool(abs(mean + parameters[0] * self._unit) < abs(mean))

    def settled(self, parameters: Array) -> Array:
        return np.array([round_fitted(parameters[0] * self._unit) / self._unit])

    def advise(self, parameters: Array, mended: Hypothesis) -> Advice:
        evidence = self.evidence
        text, settings = set_offsets(evidence, self.slots, mended)
        offset = parameters[0] * self._unit
        side = "little" if offset > 0 else "much"
        # The estimator learns a player's offset as a habit, which leaves the costs right.
        is_learned = (
            self.slots[0] in evidence.sources.inputs
            and not evidence.residual.model.unmeasured_inputs
            and evidence.setup.file.estimator.method != "paper"
        )
        effect = Effect.NOTE if is_learned else Effect.FAULT
        return Advice(
            f"{self.described} reads {abs(offset):.2g} too {side}",
            Finding("input_offset", text, self.subject, settings=settings, effect=effect),
        )


def offsets(evidence: Evidence) -> Iterator[Repair]:
    """Yield an offset for each input and disturbance.

    Inputs that act alike fit equally well, so the one with the largest mean comes first.
    """
    means = np.abs(evidence.residual.given.rows.mean(axis=0))
    for slot in sorted(evidence.sources.forcing, key=lambda slot: -means[slot]):
        yield Offset(evidence, slot)


class Weight(Repair):
    """A force a sin θ + b cos θ along each axis of one source. θ is the sum of some states.

    The parameters are a for each axis and then b, in deviations of that axis's force.
    """

    def __init__(self, evidence: Evidence, slots: Sequence[int], angles: Sequence[int]) -> None:
        super().__init__(evidence, slots)
        self.starts = ((0.0,) * 2 * len(slots),)
        self._angles = list(angles)
        self._names = [evidence.setup.quantities[state].name for state in angles]
        self._units = spread_of(evidence, slots)

    def is_notable(self, parameters: Array) -> bool:
        forces = self._forces(self.evidence.residual.given, parameters)
        return bool((forces.std(axis=0) > SMALLEST_FORCE * self._units).any())

    def _coefficients(self, parameters: Array) -> Array:
        """Return a and b in the unit of the force, of shape (2, axes)."""
        return np.asarray(parameters.reshape(2, -1) * self._units)

    def _forces(self, hypothesis: Hypothesis, parameters: Array) -> Array:
        angle = hypothesis.rows[:, self._angles].sum(axis=1)
        return np.column_stack([np.sin(angle), np.cos(angle)]) @ self._coefficients(parameters)

    def _describe_size(self, parameters: Array) -> str:
        size = np.linalg.norm(self._coefficients(parameters), axis=0).max()
        return f"a weight of up to {size:.2g} that turns with {' + '.join(self._names)}"


class ToolWeight(Weight):
    """A force sensor also reads the weight of a tool, which does not push the plant."""

    stage = Stage.WEIGHT

    def apply(self, hypothesis: Hypothesis, parameters: Array) -> Hypothesis:
        values = hypothesis.rows[:, self.slots] - self._forces(hypothesis, parameters)
        return with_columns(hypothesis, self.slots, values)

    def advise(self, parameters: Array, mended: Hypothesis) -> Advice:
        sources = self.evidence.sources
        coefficients = self._coefficients(parameters)
        for axis, slot in enumerate(self.slots):
            declared = sources.channels[slot].tool_weight
            if declared:
                coefficients[:, axis] += mended.gains[slot] * np.array([declared.sin, declared.cos])
        sines, cosines = ([round_fitted(value) for value in row] for row in coefficients)
        key = f"{sources.key(self.slots[0])}.tool_weight"
        text = f"set {key}: {{angle: [{', '.join(self._names)}], sin: {sines}, cos: {cosines}}}"
        settings = {key: {"angle": self._names, "sin": sines, "cos": cosines}}
        return Advice(
            f"{self.described} also reads a tool, with {self._describe_size(parameters)}",
            Finding("tool_weight", text, self.subject, settings=settings, effect=Effect.FAULT),
        )


def tool_angles(evidence: Evidence) -> list[list[int]]:
    """Return each measured state that may be an angle, and their sum, as at the tip of an arm."""
    angles = possible_angles(evidence.setup, evidence.residual.model.rates)
    measured = [state for state in angles if state in evidence.sources.states]
    return distinct([*([state] for state in measured), measured])


def tool_weights(evidence: Evidence) -> Iterator[Repair]:
    """Yield a tool's weight for each player's source and each angle, or for the declared angle."""
    sources = evidence.sources
    for slots in sources.by_source():
        if slots[0] in sources.inputs:
            declared = sources.channels[slots[0]].tool_weight
            for angles in [list(declared.states)] if declared else tool_angles(evidence):
                yield ToolWeight(evidence, slots, angles)


class WrongFrame(Repair):
    """The axes of a force are rotated, swapped or mirrored.

    The parameters are a linear map of the axes. Its polar decomposition gives the orthogonal one.
    """

    stage = Stage.SCALE

    def __init__(self, evidence: Evidence, slots: Sequence[int]) -> None:
        super().__init__(evidence, slots)
        self._identity = np.eye(len(slots))
        self.starts = (self._identity.ravel().tolist(),)

    def apply(self, hypothesis: Hypothesis, parameters: Array) -> Hypothesis:
        matrix = parameters.reshape(self._identity.shape)
        return with_columns(hypothesis, self.slots, hypothesis.rows[:, self.slots] @ matrix.T)

    def settled(self, parameters: Array) -> Array:
        rotation, _ = linalg.polar(parameters.reshape(self._identity.shape))
        return np.asarray(rotation.ravel())

    def is_notable(self, parameters: Array) -> bool:
        return bool(np.abs(parameters - self._identity.ravel()).max() > _SMALLEST_ROTATION)

    def advise(self, parameters: Array, mended: Hypothesis) -> Advice:
        rotation = parameters.reshape(self._identity.shape)
        entries = (rotation.round(2) + 0.0).tolist()  # Adding zero turns -0.0 into 0.0.
        text = (
            f"transform {self.evidence.sources.key(self.slots[0])} into the state's frame, or "
            f"multiply its B or g from the right by {entries}"
        )
        return Advice(
            f"the axes {self.described} are {_describe_rotation(rotation)}",
            Finding("frame_wrong", text, self.subject, effect=Effect.FAULT),
        )


def wrong_frames(evidence: Evidence) -> Iterator[Repair]:
    """Yield another frame for each input or disturbance with several axes."""
    for slots in evidence.sources.by_source():
        if len(slots) > 1 and slots[0] in evidence.sources.forcing:
            yield WrongFrame(evidence, slots)


def _describe_rotation(orthogonal: Array) -> str:
    if np.linalg.det(orthogonal) < 0:
        return "swapped or mirrored"
    largest_angle = np.abs(np.angle(np.linalg.eigvals(orthogonal))).max()
    return f"rotated by {math.degrees(largest_angle):.0f} degrees"
