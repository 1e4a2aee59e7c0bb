"""The residuals of the optimality conditions, and their analytic Jacobian in the unknowns [Θ, W].

The rows are the HJB condition of each point, and then the stationarity conditions, point by point.
Θ is flattened response by response.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesgame_ros._jit import compiled, lean
from bayesgame_ros.inference.noise_aware.cost import tuning
from bayesgame_ros.inference.noise_aware.cost.conditions import Conditions
from bayesgame_ros.numerics import TINY, Array, add_scaled, dot, gram


class Linearisation(NamedTuple):
    """The conditions at some unknowns. Each row is in units of its own tolerance."""

    residual: Array
    """(rows,)."""
    jacobian: Array
    """(rows, unknowns)."""


@compiled
def linearise(
    conditions: Conditions, unknowns: Array, point_weights: Array, tolerance: float
) -> Linearisation:
    """Return the conditions at these unknowns, each times point_weight / (tolerance · scale)."""
    points, responses, _ = conditions.along_responses.shape
    stationary_points, inputs = conditions.stationarity_scale.shape
    features = conditions.features.shape[1]
    rows = points + stationary_points * inputs
    residual = np.empty(rows)
    jacobian = np.zeros((rows, len(unknowns)))
    weights = unknowns[responses * features :]
    u = np.empty(responses)
    for point in range(points):
        for k in range(responses):
            u[k] = dot(conditions.features[point], unknowns[k * features :])
        inverse_std = point_weights[point] / tolerance
        unit = inverse_std / conditions.hjb_scale[point]
        residual[point] = _hjb_row(conditions, point, u, weights, unit, jacobian[point])
        if point < stationary_points:
            for k in range(inputs):
                row = points + point * inputs + k
                unit = inverse_std / conditions.stationarity_scale[point, k]
                residual[row] = _stationarity_row(
                    conditions, point, k, u, weights, unit, jacobian[row]
                )
        if not conditions.are_exact:
            _decorrelate(conditions, point, u, residual, jacobian)
    return Linearisation(residual=residual, jacobian=jacobian)


@compiled
def normal_matrix(jacobian: Array, is_sparse: bool) -> Array:
    """Return the lower triangle of Jᵀ J.

    The points of a linear-quadratic game lie on one or two axes, which makes J sparse.
    """
    if not is_sparse:
        return gram(jacobian)
    size = jacobian.shape[1]
    result = np.zeros((size, size))
    nonzero = np.empty(size, dtype=np.int64)
    for row in jacobian:
        count = 0
        for a in range(size):
            if row[a] != 0:
                nonzero[count] = a
                count += 1
                for b in nonzero[:count]:
                    result[a, b] += row[a] * row[b]
    return result


@lean
def is_own_input(conditions: Conditions, response: int) -> bool:
    """Return whether a response is one of this player's inputs."""
    return bool(0 <= response - conditions.first_input < conditions.stationarity_scale.shape[1])


@lean
def _share_in_hjb(conditions: Conditions, response: int) -> float:
    """Return the factor on a response in the HJB condition.

    For the player's own input, stationarity turns uᵀ R u + ∇Vᵀ g u into ½ ∇Vᵀ g u.
    """
    return 0.5 if is_own_input(conditions, response) else 1.0


@lean
def _hjb_row(
    conditions: Conditions, point: int, u: Array, weights: Array, unit: float, row: Array
) -> float:
    """Return unit · (Q + ∇Vᵀ (f + Σ share_k g_k u_k)), and write its gradient into the zero row."""
    psi = conditions.features[point]
    values = conditions.along_drift.shape[1]
    by_weights = row[len(u) * len(psi) :]
    for a in range(values):
        by_weights[a] = unit * conditions.along_drift[point, a]
    for a in range(conditions.cost_features.shape[1]):
        by_weights[values + a] = unit * conditions.cost_features[point, a]
    for k in range(len(u)):
        along = conditions.along_responses[point, k]
        factor = unit * _share_in_hjb(conditions, k)
        add_scaled(by_weights[:values], factor * u[k], along)
        by_response = factor * dot(along, weights)
        for a in range(len(psi)):
            row[k * len(psi) + a] = by_response * psi[a]
    return dot(weights, by_weights)  # The condition is linear in W.


@lean
def _stationarity_row(
    conditions: Conditions, point: int, k: int, u: Array, weights: Array, unit: float, row: Array
) -> float:
    """Return unit · (2 R u + gᵀ ∇V) of the player's input k, and write its gradient likewise."""
    psi = conditions.features[point]
    values = conditions.along_drift.shape[1]
    by_weights = row[len(u) * len(psi) :]
    for a in range(values):
        by_weights[a] = unit * conditions.along_responses[point, conditions.first_input + k, a]
    first_r_weight = values + conditions.cost_features.shape[1]
    known_part = 0.0
    for entry in range(len(conditions.r_entries)):
        i = conditions.r_entries[entry, 0]
        j = conditions.r_entries[entry, 1]
        if i != k and j != k:
            continue
        other = conditions.first_input + (j if i == k else i)  # The input that the entry weighs.
        if entry == 0:
            r = conditions.r00
            known_part = 2 * unit * r * u[other]
        else:
            r = weights[first_r_weight + entry - 1]
            by_weights[first_r_weight + entry - 1] = 2 * unit * u[other]
        for a in range(len(psi)):
            row[other * len(psi) + a] = 2 * unit * r * psi[a]
    return known_part + dot(weights, by_weights)


@compiled
def _decorrelate(
    conditions: Conditions, point: int, u: Array, residual: Array, jacobian: Array
) -> None:
    """Take out of an HJB row the error of ∇V that the stationarity rows at its point reveal.

    That error enters the HJB row along the closed loop's flow, and the others along g_i. Where the
    flow lies along g_i, as it always does with one state, the cost then follows without the error.
    """
    directions = conditions.directions[point]
    points, inputs = conditions.stationarity_scale.shape
    flow = directions[len(u)].copy()
    for k in range(len(u)):
        add_scaled(flow, u[k] * _share_in_hjb(conditions, k), directions[k])

    variance = tuning.UNSHARED_BASIS_ERROR**2
    for k in range(inputs):
        row = points + point * inputs + k
        g = directions[conditions.first_input + k]
        along_g = dot(g, flow) / (dot(g, g) + TINY)
        add_scaled(flow, -along_g, g)
        share = along_g * conditions.stationarity_scale[point, k] / conditions.hjb_scale[point]
        add_scaled(jacobian[point], -share, jacobian[row])
        residual[point] -= share * residual[row]
        variance += (tuning.UNSHARED_BASIS_ERROR * share) ** 2
    variance += dot(flow, flow) * (conditions.gradient_scale / conditions.hjb_scale[point]) ** 2

    std = math.sqrt(variance)
    residual[point] /= std
    for column in range(jacobian.shape[1]):
        jacobian[point, column] /= std
