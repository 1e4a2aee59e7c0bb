"""A quick regression of a player's inputs on the error, over the last few seconds.

It knows nothing of the prior or of what has been learned. So it shows that a player acts even if
their gains are nothing like those, and their input is as rough as noise.
"""

from typing import NamedTuple

import numpy as np

from bayesgame_ros._jit import lean
from bayesgame_ros.inference.noise_aware.activity import tuning
from bayesgame_ros.inference.noise_aware.policy.prediction import Prediction, measured
from bayesgame_ros.numerics import TINY, Array, add_scaled, cholesky, cholesky_solve, copy_into, dot

_RIDGE = 1e-6  # It keeps the regression defined while a state does not move.


class Refit(NamedTuple):
    """Least squares of each input y on x = [e, 1], with exponential forgetting."""

    products: Array
    """(states + 1, states + 1): Σ x xᵀ."""
    cross_products: Array
    """(inputs, states + 1): Σ y xᵀ."""
    misses: Array
    """(inputs,): how far each input of the newest window lay from the fit to those before."""
    scratch: Array
    """(states + 3, states + 1): room for a Cholesky factor, for x and for a solution."""


def new_refit(states: int, inputs: int) -> Refit:
    """Return the regression of no window."""
    size = states + 1
    return Refit(
        products=np.zeros((size, size)),
        cross_products=np.zeros((inputs, size)),
        misses=np.zeros(inputs),
        scratch=np.zeros((size + 2, size)),
    )


@lean
def refit_window(refit: Refit, prediction: Prediction) -> None:
    """Write the window's misses y - (Σ y xᵀ) (Σ x xᵀ)⁻¹ x, and then add it to the sums."""
    size = len(refit.products)
    factor = refit.scratch[:size]
    x = refit.scratch[size]
    solution = refit.scratch[size + 1]
    copy_into(x[: size - 1], prediction.variables[0])  # The first features span the error.
    x[size - 1] = 1.0
    for a in range(size):
        copy_into(factor[a], refit.products[a])
        factor[a, a] += _RIDGE * (factor[a, a] + x[a] ** 2) + TINY
    solution.fill(0.0)
    if cholesky(factor):
        copy_into(solution, x)
        cholesky_solve(factor, solution)

    fading = 1 / tuning.REFIT_MEMORY_WINDOWS
    for k in range(len(refit.misses)):
        y = measured(prediction, k)
        refit.misses[k] = y - dot(refit.cross_products[k], solution)
        add_scaled(refit.cross_products[k], -fading, refit.cross_products[k])
        add_scaled(refit.cross_products[k], y, x)
    for a in range(size):
        add_scaled(refit.products[a], -fading, refit.products[a])
        add_scaled(refit.products[a], x[a], x)
