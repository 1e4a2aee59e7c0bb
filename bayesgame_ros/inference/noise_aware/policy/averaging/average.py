"""Bayesian model averaging over a player's delay, and over which habits each input has.

Some of these models cannot be told apart without a probing input. The most probable one gives the
estimate, so that a habit which is absent costs no accuracy. The covariance is the second moment of
all models about that estimate, so that the bands cover those which the data leave open.
"""

import numpy as np

from bayesgame_ros._jit import compiled, lean
from bayesgame_ros.game.habits import LONGEST_DELAY
from bayesgame_ros.inference.noise_aware.policy import tuning
from bayesgame_ros.inference.noise_aware.policy.averaging.delays import (
    SLAB,
    SPIKE,
    delay_probabilities,
    first_grid,
    summarise_delay,
)
from bayesgame_ros.inference.noise_aware.policy.averaging.evidence import Evidence, gather_evidence
from bayesgame_ros.inference.noise_aware.policy.averaging.scales import find_noise_scales
from bayesgame_ros.inference.noise_aware.policy.averaging.validity import LinearisedCost
from bayesgame_ros.inference.noise_aware.policy.estimate import (
    HABITS,
    MODELS,
    PolicyEstimate,
    Regression,
    has_habit,
    is_person,
)
from bayesgame_ros.inference.noise_aware.policy.fit import fit_model, noise_scale, whitened_problem
from bayesgame_ros.inference.noise_aware.policy.gmm import NoiseScale
from bayesgame_ros.inference.noise_aware.policy.integral import mark_dependent_integrals
from bayesgame_ros.inference.noise_aware.windowing.recent import FILTER_TAPS
from bayesgame_ros.numerics import Array, cholesky_inverse


@lean
def average_models(
    regression: Regression, cost: LinearisedCost, critical_j: Array, is_probed: bool
) -> None:
    """Weigh every delay τ and every model M of the habits by its evidence.

        P(τ, M) ∝ prior(τ) · prior(M) · evidence(τ, M) · P(the cost is valid | τ)
        covariance = Σ P(τ, M) · [Cov(β | τ, M) + (β_τM - β_best) (β_τM - β_best)ᵀ]

    It sets the delay, each response's best model, and the part of that covariance which
    `fit_policy` does not renew. `critical_j` holds the values of J beyond which the bands widen,
    by degrees of freedom. `is_probed` says whether a known disturbance has excited the system.
    """
    _average(regression, cost, critical_j, is_probed)  # A lean caller spares reference counting.


@compiled
def _average(
    regression: Regression, cost: LinearisedCost, critical_j: Array, is_probed: bool
) -> None:
    estimate = regression.estimate
    remembered = (regression.assumed.shape.depth - FILTER_TAPS) * regression.clock[0]["period"]
    longest = min(LONGEST_DELAY, remembered)
    grid = first_grid(regression.assumed.delay, longest, estimate.delay[0]["estimate"])
    mark_dependent_integrals(regression)
    scales, least_j = find_noise_scales(regression, grid, critical_j, is_probed)
    evidence = gather_evidence(regression, cost, scales, grid, least_j)
    probabilities = delay_probabilities(evidence.delays, evidence.log_evidence, is_person(estimate))
    summarise_delay(evidence.delays, probabilities, estimate.delay)
    for k in range(len(scales)):
        estimate.fit[k]["variance_cap"] = scales[k].variance_cap
        _choose_model(estimate, k, evidence, probabilities)
        # The plant's errors make the models harder to tell apart, but not each of them less sure.
        scale = noise_scale(regression, k, scales[k].variance_cap, 0.0)
        _sum_other_models(regression, k, evidence, probabilities, scale)


@lean
def _choose_model(
    estimate: PolicyEstimate, response: int, evidence: Evidence, probabilities: Array
) -> None:
    """Set the probability of each habit, and the best model among those with the estimate's kind
    of delay: none, or some."""
    best = estimate.best_model[response]
    kind = _estimated_kind_of_delay(estimate)
    best["probability"] = 0.0
    estimate.habit_probability[response].fill(0.0)
    for model in range(MODELS):
        overall = 0.0
        with_that_kind = 0.0
        for i in range(len(evidence.delays)):
            given_delay = evidence.model_probabilities[i, response, model]
            overall += given_delay * (probabilities[SPIKE, i] + probabilities[SLAB, i])
            with_that_kind += given_delay * probabilities[kind, i]
        for habit in range(HABITS):
            if has_habit(model, habit):
                estimate.habit_probability[response, habit] += overall
        if with_that_kind > best["probability"]:
            best["model"] = model
            best["probability"] = with_that_kind


@compiled
def _sum_other_models(
    regression: Regression,
    response: int,
    evidence: Evidence,
    probabilities: Array,
    scale: NoiseScale,
) -> None:
    """Write Σ P · (covariance + distance²) over all models, but for the best one's covariance."""
    estimate = regression.estimate
    kind = _estimated_kind_of_delay(estimate)
    best_model = int(estimate.best_model[response]["model"])
    problem = whitened_problem(regression, response, estimate.delay[0]["estimate"])
    best = fit_model(regression, problem, response, best_model, scale).coefficients
    negligible = tuning.NEGLIGIBLE_PROBABILITY / tuning.MOST_DELAYS
    total = estimate.covariance_from_other_models[response]
    total.fill(0.0)
    covariance = np.empty(total.shape)
    for i, delay in enumerate(evidence.delays):
        of_delay = probabilities[SPIKE, i] + probabilities[SLAB, i]
        if of_delay < negligible:
            continue
        problem = whitened_problem(regression, response, delay)
        for model in range(MODELS):
            given_delay = evidence.model_probabilities[i, response, model]
            probability = given_delay * of_delay
            if probability < negligible:
                continue
            fit = fit_model(regression, problem, response, model, scale)
            cholesky_inverse(fit.precision_factor, covariance)
            renewed = given_delay * probabilities[kind, i] if model == best_model else 0.0
            for a in range(len(best)):
                for b in range(len(best)):
                    spread = (fit.coefficients[a] - best[a]) * (fit.coefficients[b] - best[b])
                    total[a, b] += probability * spread + (probability - renewed) * covariance[a, b]


@lean
def _estimated_kind_of_delay(estimate: PolicyEstimate) -> int:
    return SLAB if estimate.delay[0]["probability"] > 0.5 else SPIKE
