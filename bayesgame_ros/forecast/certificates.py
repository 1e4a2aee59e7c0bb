"""The scenario bound (Campi and Garatti), in each direction.

A set fixed by `support` of N independent draws is left by a fresh draw with probability at most ε,
at confidence 1 - β, if  Σ_{i < support} C(N, i) εⁱ (1 - ε)^(N-i) ≤ β.
"""

from bisect import bisect_left
from functools import lru_cache

from scipy import special


def violation_bound(rollouts: int, support: int, beta: float) -> float:
    """The smallest ε that N rollouts certify."""
    if support > rollouts:
        return 1.0
    return 1 - float(special.betaincinv(rollouts - support + 1, support, beta))


@lru_cache(maxsize=64)
def rollouts_needed(epsilon: float, support: int, beta: float) -> int:
    """The smallest N that certifies ε."""
    return bisect_left(
        range(2**31), True, lo=support, key=lambda n: special.bdtr(support - 1, n, epsilon) <= beta
    )


@lru_cache(maxsize=64)
def support_allowed(rollouts: int, epsilon: float, beta: float) -> int:
    """The largest support at which N rollouts certify ε; zero if there is none."""
    return bisect_left(
        range(rollouts), True, key=lambda k: special.bdtr(k, rollouts, epsilon) > beta
    )


def bound_with_failures(rollouts: int, support: int, failed: int, beta: float) -> float:
    """ε when failed draws count as leaving the set.

    Their number is known only afterwards, so each of its N possible values gets β / N² of the
    confidence. Together with the plain bound, that costs β / N.
    """
    if not failed:
        return violation_bound(rollouts, support, beta)
    return violation_bound(rollouts, support + failed, beta / rollouts**2)
