"""Collocation points: the tracking errors at which the HJB equations are imposed.

A domain has the shape (states, 2), with the lowest and the highest value of each state's error.
Each function returns points of the shape (points, states).
"""

import numpy as np

from bayesgame_ros.numerics import Array

_CELL_OFFSET = 0.4  # Off a cell's middle, so that no point falls on the origin or mirrors another.
_ROOT_ITERATIONS = 40  # The fixed-point iteration for the golden ratio has converged by then.
_CONTRACTIONS = (1, 0.5, 0.25, 0.125, 0.7)  # The factors that are applied to the points in turn.


def quadratic_form_points(domain: Array) -> Array:
    """Return the n (n + 1) / 2 points whose values determine a quadratic form.

    They are one point on each axis, at the domain's farther end, and the sum of each pair.
    """
    on_axes = np.diag(np.abs(domain).max(axis=1))
    sums = [on_axes[i] + on_axes[j] for i in range(len(domain)) for j in range(i)]
    return np.array([*on_axes, *sums])


def low_discrepancy_points(domain: Array, count: int) -> Array:
    """Return points that fill the domain evenly.

    With one state they form a grid. With n states they are the additive recurrence
    (½ + k (φ⁻¹, ..., φ⁻ⁿ)) mod 1 for k = 1, 2, ..., where φ is the generalised golden ratio.
    """
    states = len(domain)
    if states == 1:
        in_unit_cube = (np.arange(count)[:, None] + _CELL_OFFSET) / count
    else:
        increments = _generalised_golden_ratio(states) ** -np.arange(1.0, states + 1)
        in_unit_cube = (0.5 + np.outer(np.arange(1, count + 1), increments)) % 1
    return domain[:, 0] + in_unit_cube * np.ptp(domain, axis=1)


def contract_towards_origin(points: Array) -> Array:
    """Return the points, most of them scaled towards the origin, where all trajectories pass."""
    return points * np.resize(_CONTRACTIONS, (len(points), 1))


def _generalised_golden_ratio(dimensions: int) -> float:
    """Return the positive root of φ^(dimensions + 1) = φ + 1."""
    ratio = 2.0
    for _ in range(_ROOT_ITERATIONS):
        ratio = (1 + ratio) ** (1 / (dimensions + 1))
    return ratio
