"""Judges a residual against the noise: whether there is a misfit, and whether a repair mends it.

All figures here are shares of a state's mean square rate of change, as `residual` defines them.
Each function returns a mask over the states.
"""

import math

import numpy as np

from bayesgame_ros.health.plant.model import Hypothesis
from bayesgame_ros.health.plant.residual import PlantResidual
from bayesgame_ros.inference import levels
from bayesgame_ros.numerics import Array, Mask

_TRIPLES_PER_BLOCK = 3  # The triples overlap, so only one in so many is independent.
CRITICAL_VALUE = _TRIPLES_PER_BLOCK * float(levels.chi_square(levels.MONITORING, 1)[-1])
"""A relative gain in a share is significant if it exceeds this over the number of triples."""

_SMALLEST_SHARE = 5e-4  # Simpson's rule on block means is no better than this, ...
_SMALLEST_SHARE_OF_POSITION = 2e-4  # ... or than this on a rate, which is smoother than a force.

_NOISE_UNCERTAINTY = 2  # The noise's share is known to this factor.
_ABOUT_NOISE = 1.5  # A true repair leaves up to about 1.2 times the noise's share.
_SLOW_BY_CHANCE = 4.0  # The largest autocorrelation of noise is below this over √triples.
_MOST_CORRELATION = 0.17  # A real rig's friction gives more, and a short log must not excuse it.

MOST_LEFT = 0.25
"""A repair may leave this much of the misfit, and of the motion. Friction takes up to a tenth."""
_NEGLIGIBLE_LEFT = 0.01  # So much of the misfit can bias a repair's size by a tenth at most.


def _smallest_shares(residual: PlantResidual) -> Array:
    smallest = np.full(residual.model.game.states, _SMALLEST_SHARE)
    smallest[list(residual.model.rates)] = _SMALLEST_SHARE_OF_POSITION
    return smallest


def exceeds_noise(residual: PlantResidual) -> Mask:
    """Mark the states whose share, as given, lies significantly above that of the noise."""
    shares = residual.shares(residual.given)
    by_chance = residual.noise_shares * CRITICAL_VALUE / residual.triples
    excess = shares - residual.noise_shares
    return np.asarray(excess > np.maximum(_smallest_shares(residual), by_chance))


def _is_fast(residual: PlantResidual, hypothesis: Hypothesis) -> Mask:
    """Mark the states whose residual has no slow part."""
    correlation = min(_SLOW_BY_CHANCE / math.sqrt(residual.triples), _MOST_CORRELATION)
    least = np.maximum(correlation * residual.shares(hypothesis), _smallest_shares(residual) / 2)
    return np.asarray(residual.slow_shares(hypothesis) <= least)


def is_exhausted(residual: PlantResidual, hypothesis: Hypothesis) -> Mask:
    """Mark the states whose residual is as small and as fast as noise, and so hides nothing."""
    noise = residual.noise_shares_under(hypothesis)
    is_small = residual.shares(hypothesis) <= noise + _smallest_shares(residual)
    return np.asarray(is_small & _is_fast(residual, hypothesis))


def is_at_floor(residual: PlantResidual, hypothesis: Hypothesis) -> Mask:
    """Mark the states whose residual is as small as the sensors' noise, or as fast as noise."""
    shares = residual.shares(hypothesis)
    smallest = _smallest_shares(residual)
    is_small = shares <= _ABOUT_NOISE * residual.noise_shares_under(hypothesis) + smallest
    return np.asarray(is_small | _is_fast(residual, hypothesis))


def is_mended(residual: PlantResidual, before: Array, hypothesis: Hypothesis) -> Mask:
    """Mark the states in which a hypothesis removes most of what is not noise."""
    after = residual.shares(hypothesis)
    gains = before - after
    by_chance = CRITICAL_VALUE * after / residual.triples
    is_significant = gains > np.maximum(_smallest_shares(residual), by_chance)
    excess = after - _NOISE_UNCERTAINTY * residual.noise_shares_under(hypothesis)
    left = np.where(is_at_floor(residual, hypothesis), 0.0, np.maximum(excess, 0.0))
    return np.asarray(is_significant & (after <= MOST_LEFT) & (left <= MOST_LEFT * (gains + left)))


def is_proven(residual: PlantResidual, before: Array, hypothesis: Hypothesis) -> Mask:
    """Mark the states in which a hypothesis leaves noise, or next to nothing of what it found.

    A repair that leaves more may only mimic a cause that is not among the repairs, as more damping
    mimics drag. To apply it could then make the costs worse.
    """
    after = residual.shares(hypothesis)
    excess = after - residual.noise_shares_under(hypothesis)
    is_negligible = excess <= _NEGLIGIBLE_LEFT * (before - after)
    is_clean = is_at_floor(residual, hypothesis) | is_negligible
    return np.asarray(is_mended(residual, before, hypothesis) & is_clean)
