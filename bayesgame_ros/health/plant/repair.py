"""What all repairs share: their record, the evidence for them, and their fit by least squares."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from bayesgame_ros.config import Setup
from bayesgame_ros.findings import Finding
from bayesgame_ros.health.plant.model import Hypothesis
from bayesgame_ros.health.plant.residual import PlantResidual
from bayesgame_ros.health.plant.sources import Sources
from bayesgame_ros.numerics import Array

SMALLEST_FACTOR = 1.15
"""A factor that is nearer to one is a rig's ordinary imprecision, and no fault."""

_FIT_TOLERANCE = 1e-4  # Of the sum of squares. A repair is told to three digits only.
_MOST_EVALUATIONS = 60  # A fit of so few parameters that has not settled by then is no repair.


class Evidence(NamedTuple):
    """All that a repair is fitted to and worded from."""

    setup: Setup
    residual: PlantResidual
    sources: Sources
    sample_interval: float
    """The usual seconds between two samples."""


class Repair(NamedTuple):
    """One change to the game file that could make the dynamics explain the motion."""

    hypothesis: Hypothesis
    """The data and the model with that change."""
    cause: str
    """A clause that names the fault, such as "the sign of the column u is reversed"."""
    advice: Finding
    """The finding to give if this repair is chosen. So far, its text is only the cure's clause."""
    remapped_slots: Sequence[int] = ()
    """The slots that it multiplies by a sign, a factor or a rotation. Two repairs with the same
    slots say the same, more or less simply."""


def is_notable(factor: float) -> bool:
    """Return whether a factor is far enough from one to be called a fault."""
    return not 1 / SMALLEST_FACTOR < factor < SMALLEST_FACTOR


def fit_parameters(
    residual: PlantResidual, hypothesis_of: Callable[[Array], Hypothesis], start: Array
) -> Array:
    """Return the parameters with the least squared residual, by Levenberg-Marquardt."""
    from scipy.optimize import least_squares  # Slow to import.

    def residuals(parameters: Array) -> Array:
        return residual.scaled(hypothesis_of(parameters)).ravel()

    if residuals(start).size < len(start):
        return start
    fit = least_squares(
        residuals, start, method="lm", ftol=_FIT_TOLERANCE, max_nfev=_MOST_EVALUATIONS
    )
    return np.asarray(fit.x)


def fit_parameter(
    residual: PlantResidual, hypothesis_of: Callable[[float], Hypothesis], start: float
) -> float:
    """Return the single parameter with the least squared residual."""
    fitted = fit_parameters(residual, lambda vector: hypothesis_of(vector[0]), np.array([start]))
    return fitted[0]
