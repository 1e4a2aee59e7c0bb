"""Widens the gains' bands, since a player's integral may fade faster or slower than is assumed.

If it fades at a rate that is higher by δ, the integral I changes by -δ ∫I. Integration by parts
gives cov(∫I, e) = -var(I). So the regression takes that change for a gain on the error e:

    bias of that gain = Ki · δ · var(I) / var(e)
"""

from bayesgame_ros._jit import lean
from bayesgame_ros.game.habits import INTEGRAL
from bayesgame_ros.inference.noise_aware.policy import tuning
from bayesgame_ros.inference.noise_aware.policy.estimate import Regression
from bayesgame_ros.inference.noise_aware.policy.moments import (
    PLAIN,
    constant_column,
    integral_column,
)


@lean
def add_doubt_about_memory(regression: Regression, response: int) -> None:
    """Add the variance of that bias to the response's covariance, if it has an integral."""
    shape = regression.assumed.shape
    gain = regression.estimate.coefficients[response, shape.features + INTEGRAL]
    if gain == 0:
        return
    driven = regression.assumed.driven_error[response]
    error_squares = 0.0
    for a in range(shape.features):  # The newest ψ comes first in the stacked row.
        for b in range(shape.features):
            error_squares += driven[a] * driven[b] * _centred_product(regression, a, b)
    if error_squares <= 0:
        return
    column = integral_column(shape, 0, response)
    integral_squares = _centred_product(regression, column, column)
    bias = gain * tuning.INTEGRAL_FADING_DOUBT * integral_squares / error_squares
    for a in range(shape.features):
        for b in range(shape.features):
            regression.estimate.covariance[response, a, b] += bias**2 * driven[a] * driven[b]


@lean
def _centred_product(regression: Regression, left: int, right: int) -> float:
    """Return the sum of the products of two entries of the stacked row, each less its mean."""
    products = regression.moments.row_products[PLAIN]  # Only its lower triangle is filled.
    one = constant_column(regression.assumed.shape)
    left_sum = products[max(left, one), min(left, one)]
    right_sum = products[max(right, one), min(right, one)]
    product = products[max(left, right), min(left, right)]
    return float(product - left_sum * right_sum / max(products[one, one], 1.0))
