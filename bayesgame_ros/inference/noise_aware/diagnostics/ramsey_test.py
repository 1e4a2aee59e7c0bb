"""Ramsey's RESET test for a policy that bends, as it does under a limit that nobody declared.

With û the predicted input, it asks whether û³ explains the innovations beyond what û does.
"""

import numpy as np

from bayesgame_ros._jit import lean
from bayesgame_ros.inference.noise_aware.diagnostics import tuning
from bayesgame_ros.numerics import TINY, Array

# The sums hold Σ x xᵀ and Σ innovation² x xᵀ, for x = [û, û³, innovation].
_PLAIN = 0
_ROBUST = 1
_LINEAR, _CUBE, _INNOVATION = range(3)

_COLLINEAR = 1e-9  # With less of û³ than this beyond û, as with only two levels, there is no test.


def new_ramsey_sums(responses: int) -> Array:
    """Return each response's sums over no window: (responses, 2, 3, 3)."""
    return np.zeros((responses, 2, 3, 3))


@lean
def update_ramsey_sums(
    sums: Array, predicted: float, innovation: float, weight: float, retained: float
) -> None:
    """Fade one response's sums by `retained`, and add a window to them."""
    x = (predicted, predicted**3, innovation)
    for a in range(3):
        for b in range(3):
            sums[_PLAIN, a, b] *= retained
            sums[_PLAIN, a, b] += weight * x[a] * x[b]
            sums[_ROBUST, a, b] *= retained**2
            sums[_ROBUST, a, b] += (weight * innovation) ** 2 * x[a] * x[b]


@lean
def squared_gain_bias(sums: Array, low_frequency_gain: float, critical: float) -> float:
    """Return the squared relative bias of the gains that the significant part of a bend implies.

    The statistic is (Σ c · innovation)² / Σ c² · innovation², where c is the part of û³ that is
    orthogonal to û. Its denominator is White's variance, raised for slow noise. Up to the
    `critical` value of χ², the result is zero.
    """
    plain = sums[_PLAIN]
    robust = sums[_ROBUST]
    slope = plain[_CUBE, _LINEAR] / (plain[_LINEAR, _LINEAR] + TINY)  # c = û³ - slope · û
    c_squares = plain[_CUBE, _CUBE] - slope * plain[_CUBE, _LINEAR]
    score = plain[_INNOVATION, _CUBE] - slope * plain[_INNOVATION, _LINEAR]
    variance = robust[_CUBE, _CUBE] - 2 * slope * robust[_CUBE, _LINEAR]
    variance += slope**2 * robust[_LINEAR, _LINEAR]
    significant = score**2 - critical * low_frequency_gain * variance
    if not (significant > 0 and c_squares > _COLLINEAR * plain[_CUBE, _CUBE]):
        return 0.0
    squared_bend = significant / c_squares / plain[_LINEAR, _LINEAR]
    return float(tuning.BIAS_PER_CURVATURE**2 * squared_bend)
