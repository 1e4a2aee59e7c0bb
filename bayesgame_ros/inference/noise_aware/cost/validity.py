"""Whether a policy implies a valid cost. That is evidence for the habits that go with it.

A short delay looks much like less damping, and often only the sign of the cost tells them apart.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesgame_ros._jit import compiled
from bayesgame_ros.inference.noise_aware.cost.equations import Equations
from bayesgame_ros.inference.noise_aware.cost.inversion import Policies, Solution, data_precision
from bayesgame_ros.inference.noise_aware.policy.regression import Fitted
from bayesgame_ros.numerics import (
    Array,
    add_scaled,
    cholesky,
    copy_into,
    dot,
    quadratic,
    solve,
    whiten,
)

_BEND = 0.25  # The error of the first order, relative to the change that it predicts.
_INVALID = 1e-4  # The prior probability of a player whom no valid cost explains.


class Validity(NamedTuple):
    """The weights that must be positive, to first order in the player's own θ."""

    present: Array
    intercepts: Array
    slopes: Array
    """(weights, inputs, features)."""
    variances: Array
    """From all else that is uncertain."""


def new_validity(weights: int, inputs: int, features: int) -> Validity:
    """One that says nothing yet."""
    present, intercepts, variances = np.ones((3, weights))
    return Validity(present, intercepts, np.zeros((weights, inputs, features)), variances)


@compiled
def renew_validity(
    equations: Equations, policies: Policies, solution: Solution, validity: Validity
) -> None:
    """Along the equations, dW = -H_WW⁻¹ H_WΘ dΘ, with H their precision at the mode."""
    (outputs, features), size = policies.mean.shape, len(solution.mean)
    split, hessian = outputs * features, data_precision(equations, policies, solution)
    factor = equations.prior_precision.copy()
    for a in range(size):
        for b in range(a + 1):
            factor[a, b] += hessian[split + a, split + b]
    if not cholesky(factor):
        return
    for j, weight in enumerate(equations.positive):
        column = np.zeros(size)
        column[weight] = 1.0
        solve(factor, column)
        validity.present[j] = validity.intercepts[j] = solution.mean[weight]
        validity.variances[j] = column[weight]
        slopes = np.zeros(split)
        for a in range(size):
            add_scaled(slopes, -column[a], hessian[split + a])
        for k in range(outputs):
            slope = slopes[k * features : (k + 1) * features]
            if 0 <= k - equations.first_input < validity.slopes.shape[1]:
                copy_into(validity.slopes[j, k - equations.first_input], slope)
                validity.intercepts[j] -= dot(slope, solution.theta[k * features :])
            else:
                validity.variances[j] += quadratic(policies.covariance[k], slope)


@compiled
def log_validity(validity: Validity, fits: list[Fitted]) -> float:
    """The log probability that the cost behind these fits, one per input, is valid."""
    probability, along = 1.0, np.empty(len(fits[0].coefficients))
    for j in range(len(validity.intercepts)):
        mean, variance = validity.intercepts[j], validity.variances[j]
        for k, fitted in enumerate(fits):
            slope = validity.slopes[j, k]
            along.fill(0.0)
            copy_into(along[: len(slope)], slope)
            mean += dot(slope, fitted.coefficients)
            variance += whiten(fitted.factor, along)
        variance += (_BEND * (mean - validity.present[j])) ** 2
        probability *= math.erfc(-mean / math.sqrt(2 * variance)) / 2
    return math.log(_INVALID + probability) if probability >= 0 else 0.0
