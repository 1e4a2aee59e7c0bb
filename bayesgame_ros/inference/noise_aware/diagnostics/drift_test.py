"""Page's CUSUM test on a player's gain: does the estimate mix a stronger and a weaker time?

The test for a change looks at one second at a time, so it misses a moderate change, and it forgets
one that has passed. This one follows the slope s = Σ p ε / Σ p² of the innovations ε on the
predicted feedback p. That is taken from the window before, so that the two share no sensor noise.
Slow noise keeps s from being zero, but it is constant while the player is. So each window adds the
log likelihood ratio for a slope that is off by ±δ:

    sum ← max(0, sum + (±δ p (ε - s p) - δ² p² / 2) / σ²)
"""

import numpy as np

from bayesgame_ros._jit import lean
from bayesgame_ros.inference.noise_aware.diagnostics import tuning
from bayesgame_ros.numerics import TINY, records

_SIGNS = (-1.0, 1.0)


def new_drift_test(responses: int) -> np.ndarray:
    """Return (responses, 2) records, for a falling and for a rising gain. Each holds:

    squares, products    Σ p² and Σ p ε over all windows
    log_odds             the CUSUM
    open_shift           ±Σ p (ε - s p), since the CUSUM was last zero
    largest_shift        the largest such sum that was significant
    """
    fields = "squares products log_odds open_shift largest_shift"
    return records(fields, len(_SIGNS) * responses).reshape(responses, len(_SIGNS))


@lean
def update_drift_test(
    tests: np.ndarray, feedback: float, innovation: float, slow_variance: float, retained: float
) -> None:
    """Take one window into a response's two tests. `slow_variance` is σ² at low frequency."""
    for side in range(len(_SIGNS)):
        test = tests[side]
        slope = test["products"] / (test["squares"] + TINY)
        shift = _SIGNS[side] * feedback * (innovation - slope * feedback)
        shift = min(max(shift, -(feedback**2)), feedback**2)  # A step must not pass for a drift.
        allowance = tuning.DRIFT_SHARE * feedback**2 / 2
        log_ratio = tuning.DRIFT_SHARE * (shift - allowance) / slow_variance
        test["log_odds"] += min(log_ratio, tuning.LARGEST_DRIFT_STEP)
        test["open_shift"] = retained * test["open_shift"] + shift
        test["largest_shift"] *= retained
        if test["log_odds"] <= 0:
            test["log_odds"] = 0.0
            test["open_shift"] = 0.0
        elif test["log_odds"] > tuning.DRIFT_LOG_ODDS:
            test["largest_shift"] = max(test["largest_shift"], test["open_shift"])
        test["squares"] = retained * test["squares"] + feedback**2
        test["products"] = retained * test["products"] + feedback * innovation


def drifted_share(tests: np.ndarray) -> float:
    """Return the share by which a time with other gains has moved the estimate, at least."""
    return float(np.max(tests["largest_shift"] / (tests["squares"] + TINY)))
