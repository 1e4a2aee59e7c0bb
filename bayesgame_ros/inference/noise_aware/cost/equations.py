"""One player's optimality conditions at the collocation points, given everyone's policies.

With u = Θ ψ(e) for the players' inputs and any d:

    Q + ∇Vᵀ (f + ½ g_i u_i + Σ_{j≠i} g_j u_j + d) = 0        2 R u_i + g_iᵀ ∇V = 0
"""

import math
from typing import NamedTuple

import numpy as np

from bayesgame_ros._jit import compiled
from bayesgame_ros.game.model import Game, Role
from bayesgame_ros.inference import levels
from bayesgame_ros.inference.priors import Prior
from bayesgame_ros.numerics import Array, Indices, dot

_UNSHARED = 0.1  # The part of a basis's error that the rows at one point do not share.


class Equations(NamedTuple):
    """One player's equations at the collocation points; these never change."""

    features: Array
    """ψ: (points, features)."""
    drift: Array
    """∇φ f: (points, features of V)."""
    push: Array
    """∇φ times each output's column of [g, I]: (points, outputs, features of V)."""
    directions: Array
    """Those columns, then f, in units of the domain: (points, outputs + 1, states)."""
    costs: Array
    """φ_Q: (points, features of Q)."""
    scale: Array
    """The size of Q at each point under the prior, which tolerances are relative to."""
    feedback_scale: Array
    """The same for the feedback rows: (points that have such rows, inputs)."""
    steepness: float
    """And for ∇V, whose error is taken to be of one size all over the domain."""
    r_entries: Indices
    r_diagonal: Indices
    """Where R[1,1], R[2,2] and so on are among the weights."""
    positive: Indices
    """The weights that no valid cost has below zero."""
    r00: float
    first_input: int
    redundancy: float
    """Points per independent error of the bases; zero if they make none."""
    allowance: float
    """The largest χ² of Θ's correction that noise explains."""
    prior_mean: Array
    prior_precision: Array


def new_equations(game: Game, role: Role, prior: Prior, features: Array, outputs: int) -> Equations:
    points, n = game.nested_points, game.states
    f, g = game.drift_and_input(points)
    columns = np.concatenate([g, np.broadcast_to(np.eye(n), (len(points), n, n))], axis=2)
    columns = columns[:, :, :outputs]
    directions = np.concatenate([columns, f[:, :, None]], axis=2).transpose(0, 2, 1)
    directions = np.ascontiguousarray(directions / np.ptp(game.domain, axis=1))
    gradients, costs = role.value_gradients(points), role.cost_features(points)
    q_mean, q_covariance = prior.mean[role.q], prior.covariance[role.q, role.q]
    scale = np.sqrt((costs @ q_mean) ** 2 + ((costs @ q_covariance) * costs).sum(axis=1))
    r_size = np.hypot(prior.mean, np.sqrt(np.diag(prior.covariance)))[role.r]
    scale += 0.02 * scale.mean()
    reach = np.linalg.norm(directions[:, role.inputs], axis=2)
    reach = np.hypot(reach, 0.1 * reach.mean(axis=0)) + 1e-300
    torques = 2 * np.sqrt(np.outer(scale, np.diag(role.r_matrix(r_size))))
    steepness = float(np.mean(torques.mean(axis=0) / reach.mean(axis=0)))
    covariance = prior.covariance if prior.before_hjb is None else prior.before_hjb
    restrictions = max(1, role.input_size * features.shape[1] - len(prior.mean[role.cost]))
    return Equations(
        features,
        np.einsum("kpn,kn->kp", gradients, f),
        np.ascontiguousarray((gradients @ columns).transpose(0, 2, 1)),
        directions,
        costs,
        scale,
        torques[:n] if game.is_lq else steepness * reach,
        steepness,
        np.array(role.r_entries, dtype=np.int64),
        role.r.start + np.flatnonzero([a == b for a, b in role.r_entries[1:]]),
        np.flatnonzero(role.squares),
        float(role.player.r00),
        role.inputs.start,
        0.0 if game.is_lq else len(points) / role.value.stop,
        float(levels.chi_square(levels.FINDING, restrictions)[-1]),
        np.array(prior.mean, dtype=float),
        np.linalg.inv(covariance).astype(float),
    )


@compiled
def linearise(
    equations: Equations,
    unknowns: Array,
    trust: Array,
    tolerance: float,
    jacobian: Array,
    residual: Array,
) -> None:
    """The equations' residuals and their Jacobian in [Θ, W], each row in units of its scale."""
    points, outputs, values = equations.push.shape
    features, costs = equations.features.shape[1], equations.costs.shape[1]
    split, m, first = outputs * features, equations.feedback_scale.shape[1], equations.first_input
    weights, u = unknowns[split:], np.empty(outputs)
    jacobian.fill(0.0)
    residual.fill(0.0)
    for c in range(points):
        psi, push, row = equations.features[c], equations.push[c], jacobian[c]
        sharpness = trust[c] / tolerance
        unit = sharpness / equations.scale[c]
        for a in range(values):
            row[split + a] = unit * equations.drift[c, a]
        for a in range(costs):
            row[split + values + a] = unit * equations.costs[c, a]
        for k in range(outputs):
            u[k] = dot(psi, unknowns[k * features :])
            share = unit / 2 if first <= k < first + m else unit
            pull = share * dot(push[k], weights)
            for a in range(values):
                row[split + a] += share * u[k] * push[k, a]
            for a in range(features):
                row[k * features + a] = pull * psi[a]
        residual[c] = dot(weights, row[split:])
        for k in range(m if c < len(equations.feedback_scale) else 0):
            index = points + c * m + k
            row = jacobian[index]
            unit = sharpness / equations.feedback_scale[c, k]
            for a in range(values):
                row[split + a] = unit * push[first + k, a]
            for entry in range(len(equations.r_entries)):
                a, b = equations.r_entries[entry, 0], equations.r_entries[entry, 1]
                if a != k and b != k:
                    continue
                other, column = first + a + b - k, values + costs + entry - 1
                r = weights[column] if entry else equations.r00
                for j in range(features):
                    row[other * features + j] = 2 * unit * r * psi[j]
                if entry:
                    row[split + column] = 2 * unit * u[other]
                else:
                    residual[index] = 2 * unit * r * u[other]
            residual[index] += dot(weights, row[split:])
        if equations.redundancy:
            _decorrelate(equations, c, u, jacobian, residual)


@compiled
def _decorrelate(equations: Equations, c: int, u: Array, jacobian: Array, residual: Array) -> None:
    """Take out of an HJB row the error of ∇V that the feedback rows at its point reveal.

    That error enters the first along the flow, and the others along g_i. Where the flow lies along
    g_i, as it always does with one state, the cost then follows without the basis's error.
    """
    directions, m, first = (
        equations.directions[c],
        equations.feedback_scale.shape[1],
        equations.first_input,
    )
    flow = directions[len(u)].copy()
    for k in range(len(u)):
        for j in range(len(flow)):
            flow[j] += directions[k, j] * u[k] * (0.5 if first <= k < first + m else 1.0)
    variance = _UNSHARED**2
    for k in range(m):
        g, index = directions[first + k], len(equations.scale) + c * m + k
        along = dot(g, flow) / (dot(g, g) + 1e-300)
        share = along * equations.feedback_scale[c, k] / equations.scale[c]
        for j in range(len(flow)):
            flow[j] -= along * g[j]
        for column in range(jacobian.shape[1]):
            jacobian[c, column] -= share * jacobian[index, column]
        residual[c] -= share * residual[index]
        variance += (_UNSHARED * share) ** 2
    deviation = math.sqrt(
        variance + dot(flow, flow) * (equations.steepness / equations.scale[c]) ** 2
    )
    residual[c] /= deviation
    for column in range(jacobian.shape[1]):
        jacobian[c, column] /= deviation
