"""What the estimator needs from a method of updating."""

from typing import NamedTuple, Protocol

import numpy as np

from bayesgame_ros.inference.posterior import HabitEstimates, Noise
from bayesgame_ros.numerics import Array

CHANGED = 8
"""Added to a status of `prepare` when the sample changed the posterior."""


class Misfit(NamedTuple):
    """How one player departs from the model. Each is zero while no test finds it.

    The sizes are root mean squares, relative to that of the player's input.
    """

    unexplained: float = 0.0
    """The part of the input that is neither policy, nor habit, nor noise."""
    suboptimal: float = 0.0
    """The distance from the observed policy to the nearest optimal one."""
    change: float = 0.0
    """The distance from the learned policy to the player's recent one."""
    nonlinearity: float = 0.0
    """The bias of the gains from a policy that bends as the input grows, as under a limit."""
    confounded: float = 0.0
    """The doubt about the policy, where most of it is doubt about the habits."""
    endogenous_noise: float = 0.0
    """Slow noise, where no signal from outside the loop tells it from feedback."""
    skipped: float = 0.0
    """The share of windows that were left out, for a limit or after a gap."""


class Method(Protocol):
    def update(self, dt: float) -> int:
        """Learn from the row in the shared Motion, and return its status."""

    def gaussian(self, player: int) -> tuple[Array, Array]:
        """New arrays with the mean and the covariance."""

    def noise(self) -> Noise: ...

    def fit(self, player: int) -> Misfit: ...

    def habits(self, player: int) -> HabitEstimates: ...

    def memory(self) -> dict[str, np.ndarray]:
        """Writable views of all that changes with the data, under the names of a checkpoint."""
