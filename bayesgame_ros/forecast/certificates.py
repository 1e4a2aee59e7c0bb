"""The scenario bound of Campi and Garatti, solved for each of its quantities.

A set that is fixed by d of N independent draws is left by a fresh draw with a probability of at
most ε, at confidence 1 - β, if

    Σ_{i < d} C(N, i) εⁱ (1 - ε)^(N - i) ≤ β.

N is the number of `rollouts`, and d is the `support`. The sum is the binomial distribution function
`bdtr(d - 1, N, ε)`.
"""

from bisect import bisect_left
from functools import lru_cache

from scipy import special

_MOST_ROLLOUTS = 2**31  # This only ends the search. The options refuse far smaller numbers.


def violation_bound(rollouts: int, support: int, beta: float) -> float:
    """Return the smallest ε that so many rollouts certify."""
    if support > rollouts:
        return 1.0
    return 1 - float(special.betaincinv(rollouts - support + 1, support, beta))


@lru_cache(maxsize=64)
def rollouts_needed(epsilon: float, support: int, beta: float) -> int:
    """Return the smallest number of rollouts that certifies ε."""

    def is_enough(rollouts: int) -> bool:
        return bool(special.bdtr(support - 1, rollouts, epsilon) <= beta)

    return bisect_left(range(_MOST_ROLLOUTS), True, lo=support, key=is_enough)


@lru_cache(maxsize=64)
def support_allowed(rollouts: int, epsilon: float, beta: float) -> int:
    """Return the largest support at which so many rollouts certify ε, or zero if there is none."""

    def next_is_too_large(support: int) -> bool:
        return bool(special.bdtr(support, rollouts, epsilon) > beta)

    return bisect_left(range(rollouts), True, key=next_is_too_large)


def bound_with_failures(rollouts: int, support: int, failed: int, beta: float) -> float:
    """Return the smallest certified ε if the failed draws count as leaving the set.

    Their number is known only afterwards, so each of its N possible values gets β / N² of the
    confidence. Together with the plain bound, that costs β / N.
    """
    if not failed:
        return violation_bound(rollouts, support, beta)
    return violation_bound(rollouts, support + failed, beta / rollouts**2)
