"""One player's optimality conditions at the collocation points, given all players' policies.

Putting the feedback u = Θ ψ(e) of every player, and any model error d, into player i's HJB equation
gives one HJB condition and one stationarity condition per input, at every error e:

    Q + ∇Vᵀ (f + ½ g_i u_i + Σ_{j≠i} g_j u_j + d) = 0            2 R u_i + g_iᵀ ∇V = 0

The second gives u_iᵀ R u_i = -½ ∇Vᵀ g_i u_i, which is why the first has a ½ in place of that term.

V, Q and R are linear in the player's weights W = [W_V, W_Q, W_R]. So the conditions hold no
measurement, and they are bilinear in the unknowns [Θ, W].
"""

from typing import NamedTuple

import numpy as np

from bayesgame_ros.game.model import Game, Role
from bayesgame_ros.inference import levels
from bayesgame_ros.inference.noise_aware.cost import tuning
from bayesgame_ros.inference.priors import Prior
from bayesgame_ros.numerics import TINY, Array, Indices


class Conditions(NamedTuple):
    """The parts of one player's conditions that never change.

    The responses are all players' inputs, and then the entries of any model error. Each acts
    through its column of [g, I].
    """

    features: Array
    """(points, features): ψ."""
    along_drift: Array
    """(points, weights of V): ∇φ_V f."""
    along_responses: Array
    """(points, responses, weights of V): ∇φ_V times each response's column."""
    cost_features: Array
    """(points, weights of Q): φ_Q."""
    directions: Array
    """(points, responses + 1, states): those columns and then f, in units of the domain's width."""
    hjb_scale: Array
    """(points,): the size of Q under the prior. Each HJB condition is divided by it."""
    stationarity_scale: Array
    """(points that have such conditions, inputs): the same for the stationarity conditions."""
    gradient_scale: float
    """The size of ∇V, whose error is taken to be the same all over the domain."""
    first_input: int
    """The place of this player's first input among the responses."""
    r00: float
    """R[0,0], which is given, since only the ratios of the costs can be known."""
    r_entries: Indices
    """(entries, 2): the row and the column of R[0,0], and then of each weight of R."""
    r_diagonal: Indices
    """The places of R[1,1], R[2,2] and so on among the weights."""
    positive_weights: Indices
    """The places of the weights that no valid cost has below zero."""
    are_exact: bool
    """Whether the bases can meet the conditions exactly, as in a linear-quadratic game."""
    points_per_error: float
    """The number of points that share one independent error of the bases."""
    critical_chi_square: float
    """The largest χ² of Θ's move towards optimality that noise explains."""
    prior_mean: Array
    prior_precision: Array
    """The Gaussian prior of W."""


def new_conditions(
    game: Game, role: Role, prior: Prior, features: Array, responses: int
) -> Conditions:
    """Return one player's conditions. `features` is ψ at the game's collocation points."""
    points = game.nested_points  # They fill the domain, and crowd towards the origin.
    f, g = game.drift_and_input(points)
    identity = np.broadcast_to(np.eye(game.states), (len(points), game.states, game.states))
    columns = np.concatenate([g, identity], axis=2)[:, :, :responses]
    directions = np.concatenate([columns, f[:, :, None]], axis=2).transpose(0, 2, 1)
    directions = np.ascontiguousarray(directions / np.ptp(game.domain, axis=1))
    gradients = role.value_gradients(points)
    cost_features = role.cost_features(points)

    hjb_scale = _size_of_state_cost(role, prior, cost_features)
    input_gain = np.linalg.norm(directions[:, role.inputs], axis=2)
    input_gain = np.hypot(input_gain, tuning.SMALLEST_INPUT_GAIN_SHARE * input_gain.mean(axis=0))
    input_gain += TINY
    marginal_cost = _size_of_marginal_input_cost(role, prior, hjb_scale)
    gradient_scale = float(np.mean(marginal_cost.mean(axis=0) / input_gain.mean(axis=0)))
    # A linear condition that holds along each axis holds everywhere. The first points lie there.
    stationarity_scale = marginal_cost[: game.states] if game.is_lq else gradient_scale * input_gain

    gains = role.input_size * features.shape[1]
    restrictions = max(1, gains - len(prior.mean[role.cost]))
    covariance = prior.covariance if prior.before_hjb is None else prior.before_hjb
    is_diagonal = [row == column for row, column in role.r_entries[1:]]
    return Conditions(
        features=features,
        along_drift=np.einsum("kpn,kn->kp", gradients, f),
        along_responses=np.ascontiguousarray((gradients @ columns).transpose(0, 2, 1)),
        cost_features=cost_features,
        directions=directions,
        hjb_scale=hjb_scale,
        stationarity_scale=stationarity_scale,
        gradient_scale=gradient_scale,
        first_input=role.inputs.start,
        r00=float(role.player.r00),
        r_entries=np.array(role.r_entries, dtype=np.int64),
        r_diagonal=role.r.start + np.flatnonzero(is_diagonal),
        positive_weights=np.flatnonzero(role.squares),
        are_exact=bool(game.is_lq),
        points_per_error=1.0 if game.is_lq else max(len(points) / role.value.stop, 1.0),
        critical_chi_square=levels.critical_chi_square(levels.FINDING, restrictions),
        prior_mean=np.array(prior.mean, dtype=float),
        prior_precision=np.linalg.inv(covariance).astype(float),
    )


def _size_of_state_cost(role: Role, prior: Prior, cost_features: Array) -> Array:
    """Return the root mean square of Q under the prior, at each point."""
    mean = cost_features @ prior.mean[role.q]
    variance = ((cost_features @ prior.covariance[role.q, role.q]) * cost_features).sum(axis=1)
    size = np.sqrt(mean**2 + variance)
    return np.asarray(size + tuning.SMALLEST_COST_SHARE * size.mean())


def _size_of_marginal_input_cost(role: Role, prior: Prior, state_cost: Array) -> Array:
    """Return 2 R u as (points, inputs), for inputs u that cost as much as the state does."""
    weight_size = np.hypot(prior.mean, np.sqrt(np.diag(prior.covariance)))
    r_diagonal = np.diag(role.r_matrix(weight_size[role.r]))
    return np.asarray(2 * np.sqrt(np.outer(state_cost, r_diagonal)))
