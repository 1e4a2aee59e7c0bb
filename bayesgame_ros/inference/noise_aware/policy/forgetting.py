"""Directional forgetting: old data fade, but only once newer data can take their place.

With plain exponential forgetting, the gains along a direction that is not excited would drift back
to the prior. Here, what the sums say of the gains is protected until a window measures that
direction again.
"""

import numpy as np

from bayesgame_ros._jit import compiled, lean
from bayesgame_ros.inference.noise_aware.policy import tuning
from bayesgame_ros.inference.noise_aware.policy.estimate import Assumptions, PolicyEstimate
from bayesgame_ros.inference.noise_aware.policy.moments import (
    VARIANCE_FORMS,
    Moments,
    cholesky_eliminate,
    scale_in_place,
)
from bayesgame_ros.numerics import TINY, Array, add_scaled, copy_into, dot, quadratic_form

_DENORMAL = 1e-280  # Arithmetic is slow on numbers that are much smaller.


@compiled
def forget_moments(
    moments: Moments, instruments: Array, weight: float, retained: float, directional: bool
) -> None:
    """Let the sums fade by the factor `retained`, before a window of this `weight` is added.

    With P = Σ z [z, v]ᵀ, let B be its rows for the lagged features ψ in z, and S = Σ ψ ψᵀ. The
    part Bᵀ S⁻¹ B of P is what it says of the gains. If `directional`, that part is protected:

        P ← retained · P + (1 - retained) · Bᵀ S⁻¹ B - dropped · a aᵀ / (ψᵀ S⁻¹ ψ)

    The last term, with a = Bᵀ S⁻¹ ψ, forgets along the direction that the newest ψ measures. Any
    such mix of moment conditions is valid.
    """
    _fade_other_sums(moments, retained)
    products = moments.instrument_products
    features = len(moments.faded_feature_products)
    reduced = _stack_feature_rows(products, instruments, features)
    independent = cholesky_eliminate(reduced)
    whitened = reduced[:, features + 1 :]  # U⁻ᵀ B, where Uᵀ U = S.

    direction = np.zeros(features)  # S⁻¹ ψ, by back substitution.
    along = np.zeros(products.shape[1])
    leverage = TINY
    for a in independent[::-1]:
        entry = reduced[a, features]  # Of U⁻ᵀ ψ.
        direction[a] = (entry - dot(direction[a + 1 :], reduced[a, a + 1 :])) / reduced[a, a]
        add_scaled(along, entry, whitened[a])
        leverage += entry**2

    # This share of S along the direction would be gone by now, had nothing been protected.
    overdue = max(1 - quadratic_form(moments.faded_feature_products, direction) / leverage, 0.0)
    replaceable = tuning.FORGETTING_PER_LEVERAGE * weight**2 * leverage
    dropped = min(overdue, replaceable, tuning.LARGEST_FORGOTTEN_SHARE)
    if not directional:
        dropped *= retained
    for b in range(len(products)):
        scale_in_place(products[b], retained)
        if directional:
            for a in independent:
                add_scaled(products[b], (1 - retained) * whitened[a, b], whitened[a])
        add_scaled(products[b], -dropped * along[b] / leverage, along)


@compiled
def _stack_feature_rows(products: Array, instruments: Array, features: int) -> Array:
    """Return [S, ψ, B]. The lagged features are the last of the instruments."""
    first = len(products) - features
    rows = np.empty((features, features + 1 + products.shape[1]))
    for a in range(features):
        copy_into(rows[a, :features], products[first + a, first:])
        rows[a, features] = instruments[first + a]
        copy_into(rows[a, features + 1 :], products[first + a])
    return rows


@lean
def _fade_other_sums(moments: Moments, retained: float) -> None:
    """Apply plain exponential forgetting to all sums but the instruments' products."""
    for form in range(VARIANCE_FORMS):
        for a in range(len(moments.low_passed_row)):
            scale_in_place(moments.row_products[form, a, : a + 1], retained)
    for a in range(len(moments.faded_feature_products)):
        scale_in_place(moments.faded_feature_products[a], retained)
    moments.totals[0]["windows"] *= retained
    moments.totals[0]["feature_size"] *= retained


@lean
def forget_migrated_prior(assumed: Assumptions, estimate: PolicyEstimate, retained: float) -> None:
    """Fade the data that a checkpoint of format 1 has left in the gains' prior, like any others."""
    for k in range(assumed.shape.responses):
        estimate.fit[k]["misfit_in_prior"] *= retained
        precision = estimate.prior_precision[k]
        for a in range(assumed.shape.features):
            for b in range(assumed.shape.features):
                original = assumed.prior_precision[k, a] if a == b else 0.0
                learned = precision[a, b] - original
                precision[a, b] = original
                if abs(learned) > _DENORMAL:
                    precision[a, b] += retained * learned
