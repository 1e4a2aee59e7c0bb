"""Finds the strongest share of the rule's gain that the certificate allows."""

from collections.abc import Sequence

from bayesgame_ros.advice.certificate import Certifier
from bayesgame_ros.numerics import Array

_STEP = 0.8  # Each step back scales the gain by this. The gain margin is one such step.
_SCALES = tuple(_STEP**step for step in range(16))  # They end at 3% of the rule's gain.


def scales_with_margin(gain: Array, certifier: Certifier) -> Sequence[float]:
    """Return the scales to try, from the first that a typical partner bears one step stronger.

    A loop at the edge of stability rings. If no scale has that margin, all are returned.
    """
    for index, scale in enumerate(_SCALES):
        if not certifier.find_failures(scale / _STEP * gain, certifier.typical).any():
            return _SCALES[index:]
    return _SCALES


def back_off(gain: Array, scales: Sequence[float], certifier: Certifier) -> tuple[float, bool]:
    """Return the first scale that is certified and True, or else the least risky and False.

    A weaker robot is not always safer: it also damps a slow partner less. So a step is tried only
    if it saves a draw that has failed, and the search ends where it makes matters worse.
    """
    best = scales[0]
    verdict = certifier.certify(best * gain)
    for scale in scales[1:]:
        if verdict.is_certified:
            break
        if certifier.find_failures(scale * gain, verdict.witnesses).all():
            continue
        weaker = certifier.certify(scale * gain)
        if weaker.failed_share >= verdict.failed_share:
            break
        best = scale
        verdict = weaker
    return best, verdict.is_certified
