"""Inverse optimal control: the posterior of the costs for which the learned policies are optimal.

Other players enter only through their policies, so they need not be optimal themselves.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesgame_ros._jit import compiled, lean
from bayesgame_ros.inference.noise_aware.cost import tuning
from bayesgame_ros.inference.noise_aware.cost.conditions import Conditions
from bayesgame_ros.inference.noise_aware.cost.gauss_newton import Mode, barrier_slope, find_mode
from bayesgame_ros.inference.noise_aware.cost.jacobian import is_own_input, linearise
from bayesgame_ros.inference.noise_aware.policy.estimate import Policies
from bayesgame_ros.inference.priors import Prior
from bayesgame_ros.numerics import (
    TINY,
    Array,
    add_scaled,
    cholesky,
    cholesky_inverse,
    copy_into,
    dot,
    gram,
    quadratic_form,
    records,
    whiten,
)


class CostEstimate(NamedTuple):
    """The posterior of one player's weights W, and how well they explain the policies."""

    mean: Array
    covariance: Array
    gains_at_mode: Array
    """Θ, flattened, as it had to move to be optimal."""
    fit: np.ndarray
    """A record:
    tolerance        the deviation that a condition may have, relative to Q
    basis_error      the deviation that the conditions do have, relative to the estimated Q
    move_ratio       the χ² of Θ's move, over its critical value
    suboptimality    the size of that move in the player's own gains, relative to them
    """


def new_cost_estimate(prior: Prior, gains: Array, are_exact: bool) -> CostEstimate:
    """Return the prior as an estimate. `gains` is the prior mean of Θ."""
    fit = records("tolerance basis_error move_ratio suboptimality")
    fit["tolerance"] = tuning.EXACT_TOLERANCE if are_exact else tuning.LOOSEST_TOLERANCE
    return CostEstimate(
        mean=np.array(prior.mean, dtype=float),
        covariance=np.array(prior.covariance, dtype=float, order="C"),
        gains_at_mode=gains.flatten(),
        fit=fit,
    )


@lean
def invert_policies(
    conditions: Conditions, policies: Policies, point_weights: Array, cost: CostEstimate
) -> bool:
    """Set one player's posterior from all players' policies, by Laplace's approximation.

        p(Θ, W) ∝ N(conditions(Θ, W); 0, tolerance²) · N(Θ; policies) · N(W; prior)
        mean = W at the joint mode                                     (weights,)
        covariance = the W block of the inverse Hessian there          (weights, weights)

    The search for the mode has a barrier on R, and `_marginal_covariance` widens the result where
    the policies are not optimal. Return False if the search breaks down, which changes nothing.
    """
    return _invert(conditions, policies, point_weights, cost)  # This spares reference counting.


@compiled
def _invert(
    conditions: Conditions, policies: Policies, point_weights: Array, cost: CostEstimate
) -> bool:
    start = _starting_point(conditions, policies, cost)
    mode = find_mode(conditions, policies, point_weights, point_tolerance(conditions, cost), start)
    if not mode.is_finite:
        return False
    copy_into(cost.gains_at_mode, mode.unknowns)
    copy_into(cost.mean, mode.unknowns[len(cost.gains_at_mode) :])
    _test_optimality(conditions, policies, cost)
    _marginal_covariance(conditions, mode, cost)
    if not conditions.are_exact:
        _learn_tolerance(conditions, point_weights, mode.unknowns, cost)
    return True


@compiled
def weigh_points(features: Array, policies: Policies, point_weights: Array) -> None:
    """Write 1 / √(1 + leverage) for each point's ψ: near 1 among the data, near 0 far from them.

    Bases that only approximate V say little about the costs where there are no data.
    """
    psi = np.empty(features.shape[1])
    for point in range(len(features)):
        leverage = 0.0
        for factor in policies.leverage_factor:
            copy_into(psi, features[point])
            leverage = max(leverage, whiten(factor, psi))
        point_weights[point] = 1 / math.sqrt(1 + leverage)


@lean
def point_tolerance(conditions: Conditions, cost: CostEstimate) -> float:
    """Return one point's tolerance. Points that share an error must not count it several times."""
    return float(cost.fit[0]["tolerance"] * math.sqrt(conditions.points_per_error))


@compiled
def unknowns_at_mode(cost: CostEstimate) -> Array:
    """Return a new array [Θ, W]."""
    gains = len(cost.gains_at_mode)
    unknowns = np.empty(gains + len(cost.mean))
    copy_into(unknowns[:gains], cost.gains_at_mode)
    copy_into(unknowns[gains:], cost.mean)
    return unknowns


@compiled
def _starting_point(conditions: Conditions, policies: Policies, cost: CostEstimate) -> Array:
    """Return the last mode, unless it no longer fits the policies or its R is not positive.

    The mode is followed from the prior on, because others, such as unstable equilibria, can fit
    few data too.
    """
    gains = len(cost.gains_at_mode)
    unknowns = unknowns_at_mode(cost)
    if cost.fit[0]["move_ratio"] > 1:
        copy_into(unknowns[:gains], policies.mean.ravel())
    for weight in conditions.r_diagonal:
        if not cost.mean[weight] > 0:
            copy_into(unknowns[gains:], conditions.prior_mean)
    return unknowns


@compiled
def _test_optimality(conditions: Conditions, policies: Policies, cost: CostEstimate) -> None:
    """Note how far Θ had to move to be optimal, in its own deviations and relative to its size."""
    responses, features = policies.mean.shape
    chi_square = 0.0
    own_move = 0.0
    own_size = TINY
    for k in range(responses):
        move = cost.gains_at_mode[k * features : (k + 1) * features].copy()
        add_scaled(move, -1.0, policies.mean[k])
        squared_move = quadratic_form(policies.precision[k], move)
        chi_square += squared_move
        if is_own_input(conditions, k):
            own_move += squared_move
            own_size += quadratic_form(policies.precision[k], policies.mean[k])
    cost.fit[0]["move_ratio"] = chi_square / conditions.critical_chi_square
    cost.fit[0]["suboptimality"] = math.sqrt(max(own_move / own_size, 0.0))


@compiled
def _marginal_covariance(conditions: Conditions, mode: Mode, cost: CostEstimate) -> None:
    """Write W's covariance (L Lᵀ)⁻¹, where L is the trailing block of the Hessian's factor.

    Where the policies are further from optimal than their noise allows, the data's share of that
    precision is divided by the overdispersion, so that the bands widen with the misfit.
    """
    size = len(cost.mean)
    gains = len(cost.gains_at_mode)
    overdispersion = max(1.0, cost.fit[0]["move_ratio"])
    block = np.zeros((size, size))
    for a in range(size):
        copy_into(block[a, : a + 1], mode.hessian_factor[gains + a, gains:])
    precision = gram(block.T)
    for a in range(size):
        for b in range(a + 1):
            prior = conditions.prior_precision[a, b]
            precision[a, b] = prior + (precision[a, b] - prior) / overdispersion
    for a in conditions.r_diagonal:  # The barrier guides the search, but it is no knowledge.
        slope = barrier_slope(mode.linearised_at[gains + a], conditions.r00)
        precision[a, a] -= tuning.BARRIER_POWER * slope**2 / overdispersion
    factor = precision if cholesky(precision) else block
    cholesky_inverse(factor, cost.covariance)


@compiled
def _learn_tolerance(
    conditions: Conditions, point_weights: Array, unknowns: Array, cost: CostEstimate
) -> None:
    """Set the next solve's tolerance to the bases' error, as the residuals at the mode show it."""
    fit = cost.fit[0]
    residual = linearise(conditions, unknowns, point_weights, 1.0).residual
    points = len(point_weights)
    free_rows = max(len(residual) - len(unknowns), tuning.FEWEST_FREE_CONDITIONS * len(residual))
    degrees = free_rows * dot(point_weights, point_weights) / points
    error = math.sqrt(dot(residual, residual) / degrees)

    q_weights = cost.mean[conditions.along_drift.shape[1] :]
    q_over_scale = TINY
    for point in range(points):
        q = dot(conditions.cost_features[point], q_weights)
        q_over_scale += abs(q) / conditions.hjb_scale[point]
    fit["basis_error"] = error * points / q_over_scale

    tolerance = max(error, tuning.TIGHTENING * fit["tolerance"], tuning.TIGHTEST_TOLERANCE)
    if fit["move_ratio"] > 1:
        loosened = min(tuning.LOOSENING * fit["tolerance"], tuning.LOOSEST_TOLERANCE)
        tolerance = max(tolerance, loosened)
    fit["tolerance"] = tolerance
