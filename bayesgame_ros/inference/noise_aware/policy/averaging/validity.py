"""The prior that a player's cost is valid, which is evidence for some models and against others.

A short delay looks much like less damping, and often only the sign of the cost that each model
implies tells them apart.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesgame_ros._jit import compiled
from bayesgame_ros.inference.noise_aware.policy import tuning
from bayesgame_ros.inference.noise_aware.policy.gmm import GmmFit
from bayesgame_ros.numerics import Array, copy_into, dot, whiten


class LinearisedCost(NamedTuple):
    """The cost weights that must be positive, as linear functions of the player's own gains θ."""

    at_mode: Array
    """(weights,): their present estimates."""
    intercepts: Array
    slopes: Array
    """(weights, inputs, features)."""
    variances: Array
    """(weights,): their variances from all else that is uncertain."""


def new_linearised_cost(weights: int, inputs: int, features: int) -> LinearisedCost:
    """Return one that does not depend on the gains, and so favours no model."""
    return LinearisedCost(
        at_mode=np.ones(weights),
        intercepts=np.ones(weights),
        slopes=np.zeros((weights, inputs, features)),
        variances=np.ones(weights),
    )


@compiled
def log_prior_of_validity(cost: LinearisedCost, fits: list[GmmFit], is_person: bool) -> float:
    """Return log(P(an invalid cost) + Π_j P(weight_j > 0)), given one fit per input."""
    probability = 1.0
    gradient = np.empty(len(fits[0].coefficients))
    for j in range(len(cost.intercepts)):
        mean = cost.intercepts[j]
        variance = cost.variances[j]
        for k, fit in enumerate(fits):
            slope = cost.slopes[j, k]
            gradient.fill(0.0)  # The habits do not enter the cost.
            copy_into(gradient[: len(slope)], slope)
            mean += dot(slope, fit.coefficients)
            variance += whiten(fit.precision_factor, gradient)
        variance += (tuning.LINEARISATION_ERROR * (mean - cost.at_mode[j])) ** 2
        probability *= math.erfc(-mean / math.sqrt(2 * variance)) / 2
    if math.isnan(probability):
        return 0.0
    if is_person:
        return math.log(tuning.PERSON_INVALID_COST_PROBABILITY + probability)
    return math.log(tuning.INVALID_COST_PROBABILITY + probability)
