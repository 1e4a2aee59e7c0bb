"""Which costs make the learned policies optimal.

The equations are bilinear in the policies Θ and the weights W. Gauss-Newton finds their joint mode
under Θ's posterior and W's prior. The Laplace approximation there, with Θ integrated out, is W's
posterior. The unknowns are [Θ, W].
"""

import math
from typing import NamedTuple

import numpy as np

from bayesgame_ros._jit import compiled, lean
from bayesgame_ros.inference.noise_aware.cost.equations import Equations, linearise
from bayesgame_ros.inference.priors import Prior
from bayesgame_ros.numerics import (
    Array,
    add_scaled,
    cholesky,
    copy_into,
    dot,
    gram,
    inverse,
    quadratic,
    records,
    solve,
    whiten,
)

_EXACT = 1e-4  # The tolerance of equations that the bases can meet exactly, relative to Q.
_TIGHTEST, _LOOSE = 1e-3, 0.1  # The range of others'. They start loose, and tighten ...
_TIGHTENING = 0.9  # ... by at most this factor in each solve.
# With R = 0 and V = 0 every policy is optimal. That spike holds no probability, but it would
# attract the mode, so the prior is multiplied by |R[k,k]| to this power.
_REPULSION = 0.5
_ITERATIONS = 8
# In squared posterior deviations of W. Exact equations have a step corrected if it is this short
# for each weight; and iteration ends with a step or a correction this short in all.
_NEAR, _SETTLED = 0.25, 0.01


class Policies(NamedTuple):
    """All outputs' policies, as independent Gaussians."""

    mean: Array
    """Θ: (outputs, features)."""
    covariance: Array
    precision: Array
    reach: Array
    """Each output's L, where |L⁻¹ ψ|² is the leverage of a point."""
    trust: Array
    """From 0 to 1: how much the equations count at each collocation point."""


class Solution(NamedTuple):
    mean: Array
    covariance: Array
    theta: Array
    """The policies at the mode."""
    fit: np.ndarray
    """The equations' `tolerance`, and how far the bases `miss` them, both relative to Q. How far
    Θ had to move: as `surprise`, χ² over its critical value, and as `distance` relative to Θ."""


class _Mode(NamedTuple):
    unknowns: Array
    factor: Array
    """The Cholesky factor of the Hessian ..."""
    linearised_at: Array
    """... which was taken at these unknowns."""
    found: bool


def new_policies(mean: Array, std: Array, points: int) -> Policies:
    unit = np.eye(mean.shape[1])
    covariance, precision = std[:, :, None] ** 2 * unit, std[:, :, None] ** -2 * unit
    return Policies(mean.copy(), covariance, precision, np.sqrt(precision), np.ones(points))


def new_solution(prior: Prior, theta: Array, exact: bool) -> Solution:
    fit = records("tolerance miss surprise distance")
    fit["tolerance"] = _EXACT if exact else _LOOSE
    mean, covariance = (
        np.array(prior.mean, dtype=float),
        np.array(prior.covariance, float, order="C"),
    )
    return Solution(mean, covariance, theta.flatten(), fit)


@lean
def invert(equations: Equations, policies: Policies, solution: Solution) -> bool:
    """Update `solution` for these policies. False if that fails, and it stays as it is."""
    return _invert(equations, policies, solution)  # The arrays come without reference counts.


@compiled
def _invert(equations: Equations, policies: Policies, solution: Solution) -> bool:
    mode = _find_mode(equations, policies, _starting_point(equations, policies, solution), solution)
    if not mode.found:
        return False
    copy_into(solution.theta, mode.unknowns)
    copy_into(solution.mean, mode.unknowns[len(solution.theta) :])
    _measure_misfit(equations, policies, solution)
    _find_covariance(equations, mode, solution)
    if equations.redundancy:
        _learn_tolerance(equations, policies.trust, mode.unknowns, solution)
    return True


@compiled
def find_trust(features: Array, policies: Policies) -> None:
    """1 / √(1 + leverage) at each point: near 1 among the data, and near 0 far from them."""
    along = np.empty(features.shape[1])
    for c in range(len(features)):
        leverage = 0.0
        for k in range(len(policies.mean)):
            copy_into(along, features[c])
            leverage = max(leverage, whiten(policies.reach[k], along))
        policies.trust[c] = 1 / math.sqrt(1 + leverage)


@compiled
def data_precision(equations: Equations, policies: Policies, solution: Solution) -> Array:
    """The lower triangle of the precision that the equations alone give, at the solution."""
    unknowns = np.concatenate((solution.theta, solution.mean))
    jacobian, _ = _linearised(equations, unknowns, policies.trust, _tolerance(equations, solution))
    return _normal_matrix(equations, jacobian)


@compiled
def _starting_point(equations: Equations, policies: Policies, solution: Solution) -> Array:
    """Follow the mode from the prior on: others, such as unstable equilibria, can fit few data
    too. Start afresh only from where it no longer fits them, or has an R that is not positive."""
    split = len(solution.theta)
    unknowns = np.concatenate((solution.theta, solution.mean))
    if solution.fit[0]["surprise"] > 1:
        copy_into(unknowns[:split], policies.mean.ravel())
    for column in equations.r_diagonal:
        if not solution.mean[column] > 0:
            copy_into(unknowns[split:], equations.prior_mean)
    return unknowns


@compiled
def _find_mode(equations: Equations, policies: Policies, start: Array, solution: Solution) -> _Mode:
    unknowns, before, step = start, start.copy(), np.empty(len(start))
    tolerance, split = _tolerance(equations, solution), len(solution.theta)
    for iteration in range(_ITERATIONS):
        jacobian, residual = _linearised(equations, unknowns, policies.trust, tolerance)
        factor = _normal_matrix(equations, jacobian)
        _add_priors(equations, policies, unknowns, factor, step)
        for row in range(len(residual)):
            add_scaled(step, -residual[row], jacobian[row])
        if not cholesky(factor):
            return _Mode(unknowns, factor, before, False)
        solve(factor, step)
        copy_into(before, unknowns)
        add_scaled(unknowns, 1.0, step)
        length = _length(factor, step, split)
        if iteration > 0 and length < _SETTLED:
            break
        if not equations.redundancy and length < _NEAR * len(solution.mean):
            _, bend = _linearised(equations, unknowns, policies.trust, tolerance)
            add_scaled(bend, -1.0, residual)
            _correct(jacobian, factor, bend, step)
            add_scaled(unknowns, 1.0, step)
            if _length(factor, step, split) < _SETTLED:
                break
    return _Mode(unknowns, factor, before, dot(unknowns, unknowns) < math.inf)


@lean
def _correct(jacobian: Array, factor: Array, change: Array, step: Array) -> None:
    """Replace a step by its correction for the curvature that the residuals' `change` shows.

    That needs no new factor. If it is small, the equations were as good as linear over the step.
    """
    for row in range(len(change)):
        change[row] -= dot(jacobian[row], step)
    step.fill(0.0)
    for row in range(len(change)):
        add_scaled(step, -change[row], jacobian[row])
    solve(factor, step)


@compiled
def _normal_matrix(equations: Equations, jacobian: Array) -> Array:
    """The lower triangle of Jᵀ J. An LQ game's points lie on one or two axes, so J is sparse."""
    if equations.redundancy:
        return gram(jacobian)
    size = jacobian.shape[1]
    result, used = np.zeros((size, size)), np.empty(size, dtype=np.int64)
    for row in jacobian:
        count = 0
        for a in range(len(row)):
            if row[a] != 0:
                used[count], count = a, count + 1
                for b in used[:count]:
                    result[a, b] += row[a] * row[b]
    return result


@lean
def _tolerance(equations: Equations, solution: Solution) -> float:
    """Of one point's equations. Points that share an error of the bases must not count it twice."""
    return float(solution.fit[0]["tolerance"] * math.sqrt(max(equations.redundancy, 1.0)))


@compiled
def _linearised(
    equations: Equations, unknowns: Array, trust: Array, tolerance: float
) -> tuple[Array, Array]:
    rows = len(equations.scale) + equations.feedback_scale.size
    jacobian, residual = np.empty((rows, len(unknowns))), np.empty(rows)
    linearise(equations, unknowns, trust, tolerance, jacobian, residual)
    return jacobian, residual


@compiled
def _length(factor: Array, step: Array, split: int) -> float:
    """The squared length of W's part of a step, in its marginal deviations."""
    along = np.zeros(len(step) - split)
    for a in range(split, len(step)):
        add_scaled(along[: a + 1 - split], step[a], factor[a, split:])
    return dot(along, along)


@lean
def _add_priors(
    equations: Equations, policies: Policies, unknowns: Array, hessian: Array, descent: Array
) -> None:
    """Add the Gaussians on Θ and on W to the Hessian, and set `descent` to their pull."""
    (outputs, features), split = policies.mean.shape, policies.mean.size
    for k in range(outputs):
        _add_gaussian(
            policies.mean[k], policies.precision[k], k * features, unknowns, hessian, descent
        )
    _add_gaussian(
        equations.prior_mean, equations.prior_precision, split, unknowns, hessian, descent
    )
    for column in equations.r_diagonal:
        reciprocal = _reciprocal(unknowns[split + column], equations.r00)
        descent[split + column] += _REPULSION * reciprocal
        hessian[split + column, split + column] += _REPULSION * reciprocal**2


@lean
def _reciprocal(r: float, scale: float) -> float:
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


@compiled
def _measure_misfit(equations: Equations, policies: Policies, solution: Solution) -> None:
    outputs, features = policies.mean.shape
    chi_square, moved, size = 0.0, 0.0, 1e-300
    for k in range(outputs):
        correction = solution.theta[k * features : (k + 1) * features].copy()
        add_scaled(correction, -1.0, policies.mean[k])
        term = quadratic(policies.precision[k], correction)
        chi_square += term
        if 0 <= k - equations.first_input < equations.feedback_scale.shape[1]:
            moved, size = moved + term, size + quadratic(policies.precision[k], policies.mean[k])
    solution.fit[0]["surprise"] = chi_square / equations.allowance
    solution.fit[0]["distance"] = math.sqrt(max(moved / size, 0.0))


@compiled
def _find_covariance(equations: Equations, mode: _Mode, solution: Solution) -> None:
    """W's marginal covariance, from the trailing block of the Hessian's factor.

    Where the policies are further from optimal than their noise allows, the data's share of the
    precision is divided by that excess, so that the bands widen with the misfit.
    """
    size, split = len(solution.mean), len(solution.theta)
    excess, root = max(1.0, solution.fit[0]["surprise"]), np.zeros((size, size))
    for a in range(size):
        copy_into(root[a, : a + 1], mode.factor[split + a, split:])
    precision = gram(root.T)
    for a in range(size):
        for b in range(a + 1):
            prior = equations.prior_precision[a, b]
            precision[a, b] = prior + (precision[a, b] - prior) / excess
    for a in equations.r_diagonal:  # The repulsion guides the search, but it is no knowledge.
        reciprocal = _reciprocal(mode.linearised_at[split + a], equations.r00)
        precision[a, a] -= _REPULSION * reciprocal**2 / excess
    inverse(precision if cholesky(precision) else root, solution.covariance)


@compiled
def _learn_tolerance(
    equations: Equations, trust: Array, unknowns: Array, solution: Solution
) -> None:
    """The bases' error, from the residuals. It doubles while Θ is bent to meet the equations."""
    fit, values = solution.fit[0], equations.drift.shape[1]
    _, residual = _linearised(equations, unknowns, trust, 1.0)
    free = max(len(residual) - len(unknowns), len(residual) / 4) * dot(trust, trust) / len(trust)
    seen, cost = math.sqrt(dot(residual, residual) / free), 1e-300
    for c in range(len(equations.scale)):
        cost += abs(dot(equations.costs[c], solution.mean[values:])) / equations.scale[c]
    fit["miss"] = seen * len(equations.scale) / cost
    bent = min(2 * fit["tolerance"], _LOOSE) if fit["surprise"] > 1 else 0.0
    fit["tolerance"] = max(seen, bent, _TIGHTENING * fit["tolerance"], _TIGHTEST)
