"""How a player's cost weights change with their gains, so that a model's cost can be foreseen."""

import numpy as np

from bayesgame_ros._jit import compiled
from bayesgame_ros.inference.noise_aware.cost.conditions import Conditions
from bayesgame_ros.inference.noise_aware.cost.inversion import (
    CostEstimate,
    point_tolerance,
    unknowns_at_mode,
)
from bayesgame_ros.inference.noise_aware.cost.jacobian import is_own_input, linearise, normal_matrix
from bayesgame_ros.inference.noise_aware.policy.averaging.validity import LinearisedCost
from bayesgame_ros.inference.noise_aware.policy.estimate import Policies
from bayesgame_ros.numerics import (
    Array,
    add_scaled,
    cholesky,
    cholesky_solve,
    copy_into,
    dot,
    quadratic_form,
)


@compiled
def linearise_cost(
    conditions: Conditions,
    policies: Policies,
    point_weights: Array,
    cost: CostEstimate,
    linearised: LinearisedCost,
) -> None:
    """Write the weights that must be positive as linear functions of the player's own gains.

        dW = -(H_WW + prior precision)⁻¹ H_WΘ dΘ         H = Jᵀ J of the conditions at the mode

    The other players' gains add their variance. Model averaging uses the result to tell which
    models imply a valid cost, without inverting each of them.
    """
    responses, features = policies.mean.shape
    gains = responses * features
    size = len(cost.mean)
    tolerance = point_tolerance(conditions, cost)
    jacobian = linearise(conditions, unknowns_at_mode(cost), point_weights, tolerance).jacobian
    hessian = normal_matrix(jacobian, conditions.are_exact)
    factor = conditions.prior_precision.copy()
    for a in range(size):
        for b in range(a + 1):
            factor[a, b] += hessian[gains + a, gains + b]
    if not cholesky(factor):
        return

    for j, weight in enumerate(conditions.positive_weights):
        covariance_column = np.zeros(size)  # Of W given Θ.
        covariance_column[weight] = 1.0
        cholesky_solve(factor, covariance_column)
        slopes = np.zeros(gains)
        for a in range(size):
            add_scaled(slopes, -covariance_column[a], hessian[gains + a])

        linearised.at_mode[j] = cost.mean[weight]
        linearised.intercepts[j] = cost.mean[weight]
        linearised.variances[j] = covariance_column[weight]
        for k in range(responses):
            slope = slopes[k * features : (k + 1) * features]
            if is_own_input(conditions, k):
                copy_into(linearised.slopes[j, k - conditions.first_input], slope)
                linearised.intercepts[j] -= dot(slope, cost.gains_at_mode[k * features :])
            else:
                linearised.variances[j] += quadratic_form(policies.covariance[k], slope)
