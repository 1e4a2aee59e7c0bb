"""Draws a player's weights from the posterior."""

import numpy as np

from bayesgame_ros._jit import lean
from bayesgame_ros.game.model import Role
from bayesgame_ros.inference.posterior import Posterior
from bayesgame_ros.numerics import Array, covariance_root


def draw_from_posterior(
    role: Role, posterior: Posterior, count: int, random: np.random.Generator
) -> Array:
    """Return draws W = mean + L z, with L Lᵀ = covariance and z ~ N(0, I): (weights, count).

    Only the weights of V and R are drawn. The policy does not depend on Q, which keeps its mean.
    """
    drawn = np.r_[role.value, role.r]
    # A single product [mean, L] [1; z] spares a second pass over the draws.
    factors = np.zeros((role.size, 1 + len(drawn)))
    factors[:, 0] = posterior.mean
    factors[drawn, 1:] = covariance_root(posterior.covariance[drawn[:, None], drawn])
    normals = np.empty((1 + len(drawn), count))
    normals[0] = 1
    fill_with_normals(normals[1:], random)
    return factors @ normals


@lean
def fill_with_normals(values: Array, random: np.random.Generator) -> None:
    """Fill a matrix with the same numbers as NumPy's own loop, in little over half its time."""
    for row in values:
        for s in range(len(row)):
            row[s] = random.standard_normal()
