"""Noise-aware estimator, third step: which costs make the learned policies optimal.

At each collocation point, with u = Θ ψ(e) for the players' inputs and any d:

    Q + ∇Vᵀ (f + ½ g_i u_i + Σ_{j≠i} g_j u_j + d) = 0        2 R u_i + g_iᵀ ∇V = 0

These are bilinear in Θ and the weights W. Gauss-Newton finds their joint mode under Θ's posterior
and W's prior, and the Laplace approximation there, with Θ integrated out, is W's posterior.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesgame_ros.game.model import Game, Role
from bayesgame_ros.inference.priors import Prior
from bayesgame_ros.numerics import (
    Array,
    Indices,
    cholesky,
    compiled,
    copy_into,
    dot,
    lean,
    solve,
    whiten,
)

_EXACT = 1e-4  # The tolerance of equations that the bases can meet exactly, relative to Q.
_LOOSE = 0.1  # The tolerance of others, until their residuals have told it.
_UNSHARED = 0.1  # The part of that error which the rows at one point do not share.
# With R = 0 and V = 0 every policy is optimal. That spike holds no probability, but it would
# attract the mode, so the prior is multiplied by |R[k,k]| to this power.
_REPULSION = 0.5
_ITERATIONS = 8
_SETTLED = 0.01  # Iteration ends with a step this short, in squared posterior deviations of W.

_RESULT = np.dtype([(name, "f8") for name in ("tolerance", "surprise", "distance", "miss")])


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
    r00: float
    first_input: int
    redundancy: float
    """Points per independent error of the bases; zero if they make none."""
    allowance: float
    """The largest χ² of Θ's correction that noise explains."""
    prior_mean: Array
    prior_precision: Array


class Solution(NamedTuple):
    mean: Array
    covariance: Array
    result: np.ndarray


def new_equations(game: Game, role: Role, prior: Prior, features: Array, outputs: int) -> Equations:
    points, n = game.points, game.states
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
        float(role.player.r00),
        role.inputs.start,
        0.0 if game.is_lq else len(points) / role.value.stop,
        restrictions + 3 * math.sqrt(2 * restrictions) + 2,
        np.array(prior.mean, dtype=float),
        np.linalg.inv(prior.covariance if prior.before_hjb is None else prior.before_hjb),
    )


def new_solution(prior: Prior, exact: bool) -> Solution:
    result = np.array([(_EXACT if exact else _LOOSE, 0, 0, 0)], dtype=_RESULT)
    return Solution(
        np.array(prior.mean, dtype=float), np.array(prior.covariance, order="C"), result
    )


@compiled
def invert(
    equations: Equations, theta: Array, information: Array, trust: Array, solution: Solution
) -> None:
    """Update `solution` for the policies N(theta, information⁻¹). It stays if the solve fails.

    `trust`, from 0 to 1, weighs the equations at each point.
    """
    split, size, result = theta.size, len(solution.mean), solution.result[0]
    rows = len(equations.scale) + equations.feedback_scale.size
    unknowns, step = np.empty(split + size), np.empty(split + size)
    copy_into(unknowns[:split], theta.ravel())
    copy_into(unknowns[split:], solution.mean)
    for column in equations.r_diagonal:  # An R that is not positive must earn that anew each time.
        if not unknowns[split + column] > 0:
            copy_into(unknowns[split:], equations.prior_mean)
    jacobian, residual = np.empty((rows, split + size)), np.empty(rows)
    tolerance = result["tolerance"] * math.sqrt(max(equations.redundancy, 1.0))
    for iteration in range(_ITERATIONS):
        _linearise(equations, unknowns, trust, tolerance, jacobian, residual)
        factor = np.dot(jacobian.T, jacobian)
        _add_priors(equations, theta, information, unknowns, factor, step)
        for row in range(rows):
            for k in range(len(step)):
                step[k] -= residual[row] * jacobian[row, k]
        if not cholesky(factor):
            return
        solve(factor, step)
        if not dot(step, step) < math.inf:
            return
        length = 0.0
        for k in range(len(step)):
            unknowns[k] += step[k]
        for b in range(split, split + size):
            along = 0.0
            for a in range(b, split + size):
                along += factor[a, b] * step[a]
            length += along**2
        if iteration > 0 and length < _SETTLED:
            break
    copy_into(solution.mean, unknowns[split:])
    _measure_misfit(equations, theta, information, unknowns, solution)
    for k in range(size):  # The point at which `factor` was taken.
        step[k] = solution.mean[k] - step[split + k]
    _find_covariance(equations, factor, step, max(1.0, result["surprise"]), solution.covariance)
    if equations.redundancy:
        _linearise(equations, unknowns, trust, 1.0, jacobian, residual)
        share = max(1 - len(unknowns) / rows, 0.25)
        _learn_tolerance(
            equations, residual, share * rows * dot(trust, trust) / len(trust), solution
        )


@lean
def _learn_tolerance(
    equations: Equations, residual: Array, free: float, solution: Solution
) -> None:
    """The bases' error, from the residuals. It grows while Θ is bent to meet the equations."""
    result, values = solution.result[0], equations.drift.shape[1]
    seen, level = math.sqrt(dot(residual, residual) / free), 1e-300
    for c in range(len(equations.scale)):
        level += abs(dot(equations.costs[c], solution.mean[values:])) / equations.scale[c]
    result["miss"] = seen * len(equations.scale) / level
    drift = min(2 * result["tolerance"], _LOOSE) if result["surprise"] > 1 else 0.0
    result["tolerance"] = max(max(seen, drift), max(0.9 * result["tolerance"], _EXACT))


@compiled
def _linearise(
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


@lean
def _add_priors(
    equations: Equations,
    theta: Array,
    information: Array,
    unknowns: Array,
    hessian: Array,
    descent: Array,
) -> None:
    """Add the Gaussians on Θ and on W to the Hessian, and set `descent` to their pull."""
    outputs, features = theta.shape
    for k in range(outputs):
        _add_gaussian(theta[k], information[k], k * features, unknowns, hessian, descent)
    _add_gaussian(
        equations.prior_mean, equations.prior_precision, theta.size, unknowns, hessian, descent
    )
    for column in equations.r_diagonal:
        index = theta.size + column
        inverse = _inverse(unknowns[index], equations.r00)
        descent[index] += _REPULSION * inverse
        hessian[index, index] += _REPULSION * inverse**2


@lean
def _inverse(r: float, scale: float) -> float:
    return r / (r**2 + 1e-12 * scale**2)


@lean
def _add_gaussian(
    mean: Array, precision: Array, start: int, unknowns: Array, hessian: Array, descent: Array
) -> None:
    for a in range(len(mean)):
        pull = 0.0
        for b in range(len(mean)):
            hessian[start + a, start + b] += precision[a, b]
            pull += precision[a, b] * (mean[b] - unknowns[start + b])
        hessian[start + a, start + a] *= 1 + 1e-13
        descent[start + a] = pull


@lean
def _measure_misfit(
    equations: Equations, theta: Array, information: Array, unknowns: Array, solution: Solution
) -> None:
    """How far Θ had to move: as χ² over its allowance, and relative to the player's input."""
    outputs, features = theta.shape
    chi_square, moved, total = 0.0, 0.0, 1e-300
    for k in range(outputs):
        own = equations.first_input <= k < equations.first_input + equations.feedback_scale.shape[1]
        for a in range(features):
            for b in range(features):
                term = information[k, a, b] * (unknowns[k * features + a] - theta[k, a])
                term *= unknowns[k * features + b] - theta[k, b]
                chi_square += term
                moved += term * own
                total += information[k, a, b] * theta[k, a] * theta[k, b] * own
    solution.result[0]["surprise"] = chi_square / equations.allowance
    solution.result[0]["distance"] = math.sqrt(max(moved / total, 0.0))


@compiled
def _find_covariance(
    equations: Equations, factor: Array, weights: Array, surprise: float, covariance: Array
) -> None:
    """W's marginal covariance, from the trailing block of the Hessian's factor.

    Where the policies are further from optimal than their noise allows, the data's share of the
    precision is divided by that excess, so that the bands widen with the misfit.
    """
    size = len(covariance)
    split, root = len(factor) - size, np.zeros((size, size))
    for a in range(size):
        copy_into(root[a, : a + 1], factor[split + a, split:])
    precision = np.empty((size, size))
    for a in range(size):
        for b in range(a + 1):
            prior = equations.prior_precision[a, b]
            precision[a, b] = prior + (dot(root[a], root[b]) - prior) / surprise
    for a in equations.r_diagonal:  # The repulsion guides the search, but it is no knowledge.
        precision[a, a] -= _REPULSION * _inverse(weights[a], equations.r00) ** 2 / surprise
    if cholesky(precision):
        root = precision
    columns = np.zeros((size, size))
    for a in range(size):
        columns[a, a] = 1.0
        whiten(root, columns[a])
        for b in range(a + 1):
            covariance[a, b] = covariance[b, a] = dot(columns[a], columns[b])
