"""Adaptive conformal calibration: how many standard deviations the envelope must reach.

The adaptive step acts on the logarithm θ of the scale, and not on the quantile's level, so that the
envelope stays finite. Summing the steps over T forecasts gives, whatever the data,

    share that missed ≤ ε + θ / (γ T).

T leaves out the first 1 / ε forecasts, and those that a gap or a step has interrupted.
"""

import math
from collections import deque
from collections.abc import Mapping

import numpy as np

from bayesgame_ros.numerics import Array

STEP_SIZE = 0.05
"""γ: a forecast that misses widens the next envelopes by about 5%."""

MOTION_MARGIN = 1.5
"""The envelope may reach this multiple of a signal's motion. The band of the motion is known only
from a few independent paths, and is that of one signal, while the envelope must hold them all."""

_LOWEST_LOG_SCALE = -1.0  # While the certified envelope alone holds, θ would fall without end.
_OUTCOMES_KEPT = 10_000  # The test of coverage needs fewer, down to an ε of 0.0005.


class AdaptiveConformal:
    """Finds the envelope's scale from the past forecasts' scores, and adapts it by their misses."""

    def __init__(self, epsilon: float) -> None:
        self.epsilon = epsilon
        """The share of the forecasts that may miss, which is to leave their envelope anywhere."""
        self.log_scale = 0.0
        """θ."""
        self.scored = 0
        self.held: deque[bool] = deque(maxlen=_OUTCOMES_KEPT)
        """Whether each of the last scored forecasts stayed inside its envelope."""

    def scale(self, scores: Array, weights: Array, pending: int) -> float:
        """Return e^θ times the weighted conformal quantile of the nonconformity scores at 1 - ε.

        Both arrays are (past forecasts,), oldest first. The horizon of the last `pending` ones has
        not passed, so θ knows nothing of them yet. The scale is at least what they have needed.
        """
        scale = conformal_quantile(scores, weights, self.epsilon) * math.exp(self.log_scale)
        pending_scores = scores[max(len(scores) - pending, 0) :]
        return float(pending_scores.max(initial=scale))

    @property
    def motion_scale(self) -> float:
        """The multiple of a signal's motion at which the envelope ends.

        It grows with θ too, so that the misses which this limit causes cannot go on.
        """
        return max(MOTION_MARGIN, math.exp(self.log_scale))

    def update(self, held: bool) -> None:
        """Take the step θ ← θ + γ (missed - ε) for a forecast whose horizon has passed."""
        self.held.append(held)
        self.scored += 1
        if self.scored * self.epsilon < 1:
            return  # The scores are still too few for their quantile to exist.
        missed = 0.0 if held else 1.0
        self.log_scale += STEP_SIZE * (missed - self.epsilon)
        self.log_scale = max(self.log_scale, _LOWEST_LOG_SCALE)

    def memory(self) -> dict[str, np.ndarray]:
        """Return all that is kept, under its names in a checkpoint."""
        return {
            "held": np.array(self.held, dtype=bool),
            "scored": np.array(self.scored),
            "debt": np.array(self.log_scale),
        }

    def restore(self, memory: Mapping[str, np.ndarray]) -> None:
        """Go on from the `memory` of another calibration."""
        self.held = deque(memory["held"].tolist(), maxlen=_OUTCOMES_KEPT)
        self.scored = int(memory["scored"])
        self.log_scale = float(memory["debt"])


def conformal_quantile(scores: Array, weights: Array, epsilon: float) -> float:
    """Return the lowest score q with Σ weights[scores ≤ q] ≥ (1 - ε) (Σ weights + 1).

    The 1 is the weight of the score to come. While there is no such q, return the largest score.
    """
    order = np.argsort(scores)
    needed_weight = (1 - epsilon) * (weights.sum() + 1)
    rank = int(np.searchsorted(weights[order].cumsum(), needed_weight))
    return float(scores[order[min(rank, len(order) - 1)]])
