"""Decides whether a state's reference and its measured derivative share the state's wrong unit.

The plant's equation does not show that. But a state follows its reference, and its slope is its
derivative, so the regression of one on the other has a coefficient near one if their units agree.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesgame_ros.health.plant.residual import PlantResidual
from bayesgame_ros.numerics import Array

# The logarithm of the coefficient may be off by this much, and by more under poor tracking.
_TOLERANCE = 0.1
_TOLERANCE_PER_ERROR = 2.0  # Per RMS share of the state that its companion does not explain.


class Companion(NamedTuple):
    """A signal that should be in the same unit as a state."""

    slot: int
    coefficient: float
    """That of the state's regression on this signal."""
    correlation: float

    def agrees(self, factor: float) -> bool:
        """Return whether it has the unit of the state, once that is multiplied by a factor."""
        ratio = factor * self.coefficient
        error = math.sqrt(max(1 - self.correlation**2, 0.0))
        return ratio > 0 and abs(math.log(ratio)) < _TOLERANCE + _TOLERANCE_PER_ERROR * error

    def shares(self, factor: float) -> bool:
        """Return whether it needs the same factor as the state, as far as the data tell."""
        return self.agrees(1.0) and not self.agrees(factor)

    def is_decided(self, factor: float) -> bool:
        """Return whether the data tell if it needs the same factor as the state."""
        return self.agrees(1.0) != self.agrees(factor)


def companions_of(residual: PlantResidual, state: int) -> list[Companion]:
    """Return the state's reference and its measured derivative, unless they are always zero."""
    layout = residual.model.layout
    rows = residual.given.rows
    values = rows[:, state]
    companions = []
    if rows[:, layout.reference.start + state].any():
        companions.append(regress(values, rows, layout.reference.start + state))
    if rows[:, layout.derivative.start + state].any():
        slopes = residual.series.slope(values[:, None])[:, 0]
        companions.append(regress(slopes, rows, layout.derivative.start + state))
    return companions


def regress(values: Array, rows: Array, slot: int) -> Companion:
    """Return the companion in this slot of the rows, which the values should equal."""
    other = rows[:, slot]
    product = values @ other
    correlation = product / (np.linalg.norm(values) * np.linalg.norm(other))
    return Companion(slot, float(product / (other @ other)), float(correlation))
