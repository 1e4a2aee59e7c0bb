"""What sets the integral apart from the other habits: its sign, its memory and its dependence."""

import math

import numpy as np

from bayesgame_ros._jit import compiled, lean
from bayesgame_ros.game.habits import INTEGRAL, LINEAR_HABITS
from bayesgame_ros.inference.noise_aware.policy import tuning
from bayesgame_ros.inference.noise_aware.policy.estimate import Regression
from bayesgame_ros.inference.noise_aware.policy.gmm import GmmFit
from bayesgame_ros.inference.noise_aware.policy.moments import (
    PLAIN,
    cholesky_eliminate,
    constant_column,
    integral_column,
)
from bayesgame_ros.numerics import TINY, dot

_SMALLEST_VARIANCE = 1e-100  # Below it, the square of a gain could overflow.
_PRIOR = LINEAR_HABITS[INTEGRAL]
_PRIOR_SHARE_THAT_OPPOSES = math.erfc(-_PRIOR.prior_mean / _PRIOR.prior_std / math.sqrt(2)) / 2


@compiled
def mark_dependent_integrals(regression: Regression) -> None:
    """Mark each response whose integral has so far been a function of the features ψ.

    That is so in one decay towards a fixed reference, unless the player does integrate, which adds
    a mode. A dependent integral would only stand in for what the basis misses, so it is left out.
    """
    shape = regression.assumed.shape
    size = shape.features + 1
    centred = np.empty((size, size))
    for response in range(shape.responses):
        for a in range(size):
            for b in range(size):
                centred[a, b] = _centred_instruments(regression, response, a, b)
        total = centred[-1, -1]
        independent = cholesky_eliminate(centred)  # The last pivot is what ψ leaves of I.
        is_kept = len(independent) > 0 and independent[-1] == size - 1
        unexplained = centred[-1, -1] ** 2 if is_kept else 0.0
        is_dependent = unexplained < tuning.SEPARATE_INTEGRAL_SHARE * total
        regression.estimate.fit[response]["integral_is_dependent"] = is_dependent


@lean
def _centred_instruments(regression: Regression, response: int, a: int, b: int) -> float:
    """Return an entry of the centred products of the instruments [ψ, the response's integral].

    Unlike the stacked row's products, these keep what directional forgetting protects.
    """
    shape = regression.assumed.shape
    products = regression.moments.instrument_products
    first = len(products) - shape.features - shape.responses
    left = first + a + (response if a == shape.features else 0)
    right = first + b + (response if b == shape.features else 0)
    of_means = products[0, left] * products[0, right] / max(products[0, 0], TINY)
    return float(products[left, right] - of_means)


@lean
def log_share_that_opposes(fit: GmmFit) -> float:
    """Return log P(Ki > 0 | data) - log P(Ki > 0), which cuts the prior off at zero.

    A negative gain would feed the error, and would only mimic an offset. Ki is the last
    coefficient, so the last pivot of the precision's factor is one over its deviation.
    """
    deviations = fit.coefficients[-1] * fit.precision_factor[-1, -1]
    return math.log(math.erfc(-deviations / math.sqrt(2)) / 2 / _PRIOR_SHARE_THAT_OPPOSES + TINY)


@lean
def add_doubt_about_memory(regression: Regression, response: int) -> None:
    """Widen the covariance of a response whose integral may fade at another rate than assumed.

    If that rate is higher by δ, the integral I changes by -δ ∫I. Integration by parts gives
    cov(∫I, e) = -var(I). So the regression takes the change for a gain on the error e:

        bias of that gain = Ki · δ · var(I) / var(e)

    Both variances count only as far as the instruments explain them, as they do in the fit.
    """
    shape = regression.assumed.shape
    gain = regression.estimate.coefficients[response, shape.features + INTEGRAL]
    if gain == 0:
        return
    driven = regression.assumed.driven_error[response]
    lagged_weight = regression.estimate.noise[response]["lagged_weight"]
    counts = regression.orthonormal.counts[0]
    error_squares = 0.0
    integral_squares = 0.0
    for k in range(1, counts["all"]):  # The first instrument is the constant.
        row = regression.orthonormal.rows[k]
        weight = 1.0 if k < counts["exogenous"] else lagged_weight
        error_squares += weight * dot(driven, row) ** 2
        integral_squares += weight * row[integral_column(shape, 0, response)] ** 2
    if error_squares <= 0:
        return
    bias = gain * tuning.INTEGRAL_FADING_DOUBT * integral_squares / error_squares
    for a in range(shape.features):
        for b in range(shape.features):
            regression.estimate.covariance[response, a, b] += bias**2 * driven[a] * driven[b]


@lean
def usual_integral(regression: Regression, response: int) -> float:
    """Return the integral of a usual error over USUAL_INTEGRAL_SECONDS, or 1 before any motion.

    It is the scale of Ki's prior. The real integral would not do, since it may be mostly drift.
    """
    variance = _error_squares(regression, response) / max(
        regression.moments.totals[0]["windows"], 1.0
    )
    if variance <= _SMALLEST_VARIANCE:
        return 1.0
    return tuning.USUAL_INTEGRAL_SECONDS * math.sqrt(variance)


@lean
def mean_integral(regression: Regression, response: int) -> float:
    """Return the mean of the integral's regressor over all windows."""
    shape = regression.assumed.shape
    products = regression.moments.row_products[PLAIN]
    one = constant_column(shape)
    return float(products[integral_column(shape, 0, response), one] / max(products[one, one], 1.0))


@lean
def _error_squares(regression: Regression, response: int) -> float:
    """Return the sum of squares, about its mean, of the error that a response integrates."""
    driven = regression.assumed.driven_error[response]
    total = 0.0
    for a in range(len(driven)):  # The newest ψ comes first in the stacked row.
        if driven[a] != 0:
            for b in range(len(driven)):
                total += driven[a] * driven[b] * _centred_product(regression, a, b)
    return total


@lean
def _centred_product(regression: Regression, left: int, right: int) -> float:
    """Return the sum of the products of two entries of the stacked row, each less its mean."""
    products = regression.moments.row_products[PLAIN]  # Only its lower triangle is filled.
    one = constant_column(regression.assumed.shape)
    left_sum = products[max(left, one), min(left, one)]
    right_sum = products[max(right, one), min(right, one)]
    product = products[max(left, right), min(left, right)]
    return float(product - left_sum * right_sum / max(products[one, one], 1.0))
