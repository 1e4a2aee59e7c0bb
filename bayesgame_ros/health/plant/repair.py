"""What all repairs share: their interface, and the evidence that they are fitted to."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from enum import IntEnum
from typing import ClassVar, NamedTuple

import numpy as np

from bayesgame_ros.config import Setup
from bayesgame_ros.findings import Finding
from bayesgame_ros.health.plant.model import Hypothesis
from bayesgame_ros.health.plant.residual import PlantResidual
from bayesgame_ros.health.plant.sources import Sources, round_fitted
from bayesgame_ros.numerics import Array

SMALLEST_FACTOR = 1.15
"""A factor that is nearer to one is a rig's ordinary imprecision, and no fault."""


class Evidence(NamedTuple):
    """All that a repair is fitted to and worded from."""

    setup: Setup
    residual: PlantResidual
    sources: Sources
    sample_interval: float
    """The usual seconds between two samples."""


class Stage(IntEnum):
    """The order in which repairs are applied, which is that of a reading's way to the plant."""

    SCALE = 0
    OFFSET = 1
    TIMING = 2
    WEIGHT = 3
    MODEL = 4
    PLANT = 5


class Advice(NamedTuple):
    """What is said of one fitted repair."""

    cause: str
    """A clause that names the fault, such as "the sign of the column u is reversed"."""
    finding: Finding
    """The finding to give. So far its text is only the cure's clause, or empty without a cure."""


class Repair(ABC):
    """One possible fault, with the parameters that say how large it is.

    Each parameter has a natural size of one, so that a single step suits all their derivatives.
    """

    stage: ClassVar[Stage]
    starts: Sequence[Sequence[float]] = ((0.0,),)
    """Where a fit may begin. Under a gross misfit all are tried."""
    usual_starts: ClassVar[int] = 1
    """So many of them are tried otherwise."""
    starts_idle: ClassVar[bool] = True
    """Whether it changes nothing at its first start, which then needs no evaluation."""

    def __init__(self, evidence: Evidence, slots: Sequence[int] = ()) -> None:
        self.evidence = evidence
        self.slots = list(slots)
        """The signals that it concerns."""

    @abstractmethod
    def apply(self, hypothesis: Hypothesis, parameters: Array) -> Hypothesis:
        """Return the data and the model with this fault undone."""

    @abstractmethod
    def is_notable(self, parameters: Array) -> bool:
        """Return whether the fault is larger than a rig's ordinary imprecision."""

    @abstractmethod
    def advise(self, parameters: Array, mended: Hypothesis) -> Advice:
        """Return the words and the settings.

        `mended` holds this repair and all that are advised with it, so that two which set the same
        key agree on its value.
        """

    def is_possible(self, parameters: Array) -> bool:
        """Return whether a rig can have these parameters at all."""
        return True

    def simplified(self, parameters: Array) -> "Repair":
        """Return a repair without parameters that says the same, or else this one."""
        return self

    def settled(self, parameters: Array) -> Array:
        """Return the fitted parameters as they are advised."""
        return np.array([round_fitted(value) for value in parameters])

    def excludes(self, other: "Repair") -> bool:
        """Return whether the two would mend the same thing twice."""
        if self is other:
            return True
        return type(self) is type(other) and not set(self.slots).isdisjoint(other.slots)

    @property
    def described(self) -> str:
        """Its signals, as a sentence names them."""
        return self.evidence.sources.describe(self.slots)

    @property
    def described_with_verb(self) -> str:
        """The same, followed by `is` or `are`."""
        return self.evidence.sources.describe_with_verb(self.slots)

    @property
    def subject(self) -> str:
        """Its signals, as the subject of a finding."""
        return self.evidence.sources.subject(self.slots)


def is_notable_factor(factor: float) -> bool:
    """Return whether a factor is far enough from one to be called a fault."""
    return not 1 / SMALLEST_FACTOR < factor < SMALLEST_FACTOR


def with_columns(hypothesis: Hypothesis, slots: Sequence[int], values: Array) -> Hypothesis:
    """Return the hypothesis in which these signals have other values."""
    rows = hypothesis.rows.copy()
    rows[:, slots] = values
    return hypothesis._replace(rows=rows)


def spread_of(evidence: Evidence, slots: Sequence[int]) -> Array:
    """Return the standard deviation of each of these signals, or one if it is constant."""
    spread = evidence.residual.given.rows[:, slots].std(axis=0)
    return np.where(spread > 0, spread, 1.0)
