"""What the estimator needs from a method of updating."""

from typing import NamedTuple, Protocol

import numpy as np

from bayesgame_ros.inference.posterior import Noise
from bayesgame_ros.numerics import Array

CHANGED = 8
"""Added to a status of `prepare` when the sample changed the posterior."""


class Fit(NamedTuple):
    """How badly one player departs from the model; each is zero while there is no evidence."""

    unexplained: float = 0.0
    """The share of the input's slow variance that is neither feedback on the error nor noise."""
    suboptimal: float = 0.0
    """The relative distance from the observed policy to the nearest optimal one."""


class Method(Protocol):
    def update(self, dt: float) -> int:
        """Learn from the row in the shared Motion, and return its status."""

    def gaussian(self, player: int) -> tuple[Array, Array]:
        """New arrays with the mean and the covariance."""

    def noise(self) -> Noise: ...

    def fit(self, player: int) -> Fit: ...

    def memory(self) -> dict[str, np.ndarray]:
        """Every array that changes with the data; they are all that a checkpoint holds."""
