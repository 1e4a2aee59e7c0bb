"""Finds the scale of the noise at which the models are compared, from quick fits on a grid."""

import math

import numpy as np

from bayesgame_ros._jit import compiled, lean
from bayesgame_ros.game.habits import FEEDFORWARD
from bayesgame_ros.inference import levels
from bayesgame_ros.inference.noise_aware.policy import tuning
from bayesgame_ros.inference.noise_aware.policy.estimate import (
    Regression,
    fullest_model,
    response_mean_square,
    without_habit,
)
from bayesgame_ros.inference.noise_aware.policy.fit import fit_model, noise_scale, whitened_problem
from bayesgame_ros.inference.noise_aware.policy.gmm import NoiseScale, gmm_objective
from bayesgame_ros.inference.noise_aware.policy.moments import mean_square, need_column
from bayesgame_ros.numerics import Array


@compiled
def find_noise_scales(
    regression: Regression, grid: Array, critical_j: Array, is_probed: bool
) -> tuple[list[NoiseScale], Array]:
    """Return each response's scale, and the least J that any model can have at each delay.

    A right model needs no more variance than the best one, so that is the variance's cap. But
    without a probe, feedforward can mimic the plant's inverse, and then only fits without
    feedforward set the cap. Where even the best J exceeds `critical_j` at its degrees of freedom,
    their ratio is the overdispersion, which widens the bands.
    """
    quick = NoiseScale(variance_cap=math.inf, overdispersion=1.0, windows=0.0)
    scales = []
    least_j = np.zeros(len(grid))
    variances = np.empty(len(grid))
    projected_squares = np.empty(len(grid))
    for k in range(regression.assumed.shape.responses):
        fullest = fullest_model(regression, k)
        trusted = fullest if is_probed else without_habit(fullest, FEEDFORWARD)
        variance_cap = math.inf
        for i, delay in enumerate(grid):
            problem = whitened_problem(regression, k, delay)
            fit = fit_model(regression, problem, k, fullest, quick)
            variances[i] = fit.variance
            projected_squares[i] = fit.projected_square
            if fit.variance < variance_cap and trusted != fullest:
                fit = fit_model(regression, problem, k, trusted, quick)
            variance_cap = min(variance_cap, fit.variance)

        best_j = math.inf
        for i in range(len(grid)):
            best_j = min(best_j, projected_squares[i] / min(variances[i], variance_cap))
        statistics = regression.estimate.fit[k]
        instruments = regression.orthonormal.counts[0]["all"]
        degrees = max(instruments - round(statistics["effective_parameters"]), 1)
        statistics["overdispersion"] = max(1.0, best_j / critical_j[degrees])

        scale = noise_scale(regression, k, variance_cap, _plant_error(regression, k))
        scales.append(scale)
        for i in range(len(grid)):
            least_j[i] += gmm_objective(scale, projected_squares[i], variances[i])
    return scales, least_j


@lean
def _plant_error(regression: Regression, response: int) -> float:
    """Return the mean square of the errors that must not pass for a habit.

    The need is never known exactly, and a rebuilt input holds all errors of the plant's model.
    """
    need = mean_square(regression.moments, need_column(regression.assumed.shape, 0, response))
    if not regression.assumed.is_rebuilt:
        return tuning.NEED_RESOLUTION**2 * need
    return levels.LOOSE_TOLERANCE**2 * (need + response_mean_square(regression, response))
