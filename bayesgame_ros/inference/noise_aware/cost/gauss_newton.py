"""Finds the joint mode of the policies Θ and one player's weights W, by Gauss-Newton.

    minimise   |conditions(Θ, W)|² + |Θ - Θ̂|²_policy precision + |W - W₀|²_prior precision

The unknowns are [Θ, W], with Θ flattened. A logarithmic barrier on the diagonal of R is added,
which keeps the search away from R = 0.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesgame_ros._jit import compiled, lean
from bayesgame_ros.inference.noise_aware.cost import tuning
from bayesgame_ros.inference.noise_aware.cost.conditions import Conditions
from bayesgame_ros.inference.noise_aware.cost.jacobian import (
    Linearisation,
    linearise,
    normal_matrix,
)
from bayesgame_ros.inference.noise_aware.policy.estimate import Policies
from bayesgame_ros.numerics import (
    JITTER,
    Array,
    add_scaled,
    cholesky,
    cholesky_solve,
    copy_into,
    dot,
)

_SMALLEST_R = 1e-6  # Relative to R[0,0]. Below it, the barrier is smoothed off.


class Mode(NamedTuple):
    """Where the search has ended."""

    unknowns: Array
    hessian_factor: Array
    """The Cholesky factor of the Gauss-Newton Hessian."""
    linearised_at: Array
    """The unknowns at which that Hessian was taken."""
    is_finite: bool


@compiled
def find_mode(
    conditions: Conditions, policies: Policies, point_weights: Array, tolerance: float, start: Array
) -> Mode:
    """Return the mode that Gauss-Newton reaches from `start`, which it overwrites.

    It stops after MOST_ITERATIONS even if it has not converged. The next solve goes on from there.
    """
    unknowns = start
    linearised_at = start.copy()
    step = np.empty(len(start))
    gains = policies.mean.size
    short_step = tuning.SHORT_STEP_PER_WEIGHT * (len(unknowns) - gains)
    for iteration in range(tuning.MOST_ITERATIONS):
        here = linearise(conditions, unknowns, point_weights, tolerance)
        factor = normal_matrix(here.jacobian, conditions.are_exact)
        _add_priors(conditions, policies, unknowns, factor, step)
        _add_descent(here.jacobian, here.residual, step)
        if not cholesky(factor):
            return Mode(unknowns, factor, linearised_at, is_finite=False)
        cholesky_solve(factor, step)
        copy_into(linearised_at, unknowns)
        add_scaled(unknowns, 1.0, step)

        length = _squared_length(factor, step, gains)
        if iteration > 0 and length < tuning.CONVERGED_STEP:
            break
        if conditions.are_exact and length < short_step:
            there = linearise(conditions, unknowns, point_weights, tolerance)
            _chord_step(here, there.residual, factor, step)
            add_scaled(unknowns, 1.0, step)
            if _squared_length(factor, step, gains) < tuning.CONVERGED_STEP:
                break
    return Mode(unknowns, factor, linearised_at, is_finite=dot(unknowns, unknowns) < math.inf)


@lean
def barrier_slope(r: float, r00: float) -> float:
    """Return 1 / r, the slope of log |r|, smoothed where r vanishes."""
    return r / (r**2 + (_SMALLEST_R * r00) ** 2)


@lean
def _chord_step(before: Linearisation, residual: Array, factor: Array, step: Array) -> None:
    """Replace a step by its correction for the curvature that the `residual` after it shows.

    That needs no new factor. If it is small, the conditions were as good as linear over the step.
    """
    curvature = residual  # Its room is used again.
    for row in range(len(curvature)):
        curvature[row] = (residual[row] - before.residual[row]) - dot(before.jacobian[row], step)
    step.fill(0.0)
    _add_descent(before.jacobian, curvature, step)
    cholesky_solve(factor, step)


@lean
def _add_descent(jacobian: Array, residual: Array, descent: Array) -> None:
    """Add -Jᵀ r."""
    for row in range(len(residual)):
        add_scaled(descent, -residual[row], jacobian[row])


@compiled
def _squared_length(factor: Array, step: Array, gains: int) -> float:
    """Return the squared length of W's part of a step, in W's marginal deviations.

    That is |Lᵀ step|², where the trailing block L of the Hessian's factor is W's marginal one.
    """
    whitened = np.zeros(len(step) - gains)
    for a in range(gains, len(step)):
        add_scaled(whitened[: a + 1 - gains], step[a], factor[a, gains:])
    return dot(whitened, whitened)


@lean
def _add_priors(
    conditions: Conditions, policies: Policies, unknowns: Array, hessian: Array, descent: Array
) -> None:
    """Add the Gaussians on Θ and W and the barrier on R to the Hessian, and set their `descent`."""
    responses, features = policies.mean.shape
    gains = responses * features
    for k in range(responses):
        first = k * features
        _add_gaussian(policies.mean[k], policies.precision[k], first, unknowns, hessian, descent)
    _add_gaussian(
        conditions.prior_mean, conditions.prior_precision, gains, unknowns, hessian, descent
    )
    for weight in conditions.r_diagonal:
        a = gains + weight
        slope = barrier_slope(unknowns[a], conditions.r00)
        descent[a] += tuning.BARRIER_POWER * slope
        hessian[a, a] += tuning.BARRIER_POWER * slope**2


@lean
def _add_gaussian(
    mean: Array, precision: Array, first: int, unknowns: Array, hessian: Array, descent: Array
) -> None:
    """Do so for one Gaussian, on the unknowns from `first` on."""
    for a in range(len(mean)):
        towards_mean = 0.0
        for b in range(len(mean)):
            hessian[first + a, first + b] += precision[a, b]
            towards_mean += precision[a, b] * (mean[b] - unknowns[first + b])
        hessian[first + a, first + a] *= 1 + JITTER
        descent[first + a] = towards_mean
