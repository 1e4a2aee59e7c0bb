"""Noise-aware estimator, third step: which costs make the learned policies optimal.

The equations are bilinear in the policies Θ and the weights W. Gauss-Newton finds their joint mode
under Θ's posterior and W's prior. The Laplace approximation there, with Θ integrated out, is W's
posterior.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesgame_ros.inference.equations import Equations, linearise
from bayesgame_ros.inference.priors import Prior
from bayesgame_ros.numerics import (
    Array,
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
# With R = 0 and V = 0 every policy is optimal. That spike holds no probability, but it would
# attract the mode, so the prior is multiplied by |R[k,k]| to this power.
_REPULSION = 0.5
_ITERATIONS = 8
_SETTLED = 0.01  # Iteration ends with a step this short, in squared posterior deviations of W.

_RESULT = np.dtype([(name, "f8") for name in ("tolerance", "surprise", "distance", "miss")])


class Solution(NamedTuple):
    mean: Array
    covariance: Array
    theta: Array
    """The policies at the mode."""
    result: np.ndarray


def new_solution(prior: Prior, theta: Array, exact: bool) -> Solution:
    result = np.array([(_EXACT if exact else _LOOSE, 0, 0, 0)], dtype=_RESULT)
    return Solution(
        np.array(prior.mean, dtype=float),
        np.array(prior.covariance, order="C"),
        theta.flatten(),
        result,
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
    # Follow the mode from the prior on: others, such as unstable equilibria, can fit few data too.
    # Start afresh from the data only where it no longer fits them.
    copy_into(unknowns[:split], theta.ravel() if result["surprise"] > 1 else solution.theta)
    copy_into(unknowns[split:], solution.mean)
    for column in equations.r_diagonal:  # An R that is not positive must earn that anew each time.
        if not unknowns[split + column] > 0:
            copy_into(unknowns[split:], equations.prior_mean)
    jacobian, residual = np.empty((rows, split + size)), np.empty(rows)
    tolerance = result["tolerance"] * math.sqrt(max(equations.redundancy, 1.0))
    for iteration in range(_ITERATIONS):
        linearise(equations, unknowns, trust, tolerance, jacobian, residual)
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
    copy_into(solution.theta, unknowns)
    copy_into(solution.mean, unknowns[split:])
    _measure_misfit(equations, theta, information, unknowns, solution)
    for k in range(size):  # The point at which `factor` was taken.
        step[k] = solution.mean[k] - step[split + k]
    _find_covariance(equations, factor, step, max(1.0, result["surprise"]), solution.covariance)
    if equations.redundancy:
        linearise(equations, unknowns, trust, 1.0, jacobian, residual)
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
    result["tolerance"] = max(max(seen, drift), max(0.9 * result["tolerance"], 10 * _EXACT))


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
