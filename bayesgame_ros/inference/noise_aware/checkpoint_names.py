"""The names under which checkpoints hold the default method's statistics.

The names are the format, and never change; the working arrays behind them may. Each value is a
writable view. docs/checkpoints.md says what the groups mean.
"""

import numpy as np

from bayesgame_ros.game.habits import LINEAR_NAMES
from bayesgame_ros.inference.noise_aware.cost.inversion import CostEstimate
from bayesgame_ros.inference.noise_aware.learner import Learner
from bayesgame_ros.inference.noise_aware.policy.estimate import Policies, Regression
from bayesgame_ros.inference.noise_aware.policy.moments import LOW_PASSED, PLAIN, WEIGHTED
from bayesgame_ros.inference.noise_aware.state import State
from bayesgame_ros.inference.noise_aware.windowing.windows import Averager

Named = dict[str, np.ndarray]


def name_averager(averager: Averager) -> Named:
    """Return what single samples change."""
    spikes = averager.spikes
    reference = averager.reference
    clock = averager.clock
    return {
        "sensors.recent_samples": spikes.recent,
        "sensors.noise_std": spikes.noise_std,
        "sensors.spike_share": spikes.spike_share,
        "sensors.samples_since_gap": spikes.counts["since_gap"],
        "sensors.samples_judged": spikes.counts["tested"],
        "sensors.spikes": spikes.counts["spikes"],
        "sensors.sample_interval": clock["usual_interval"],
        "sensors.variance_about_feedback": averager.residual_variance,
        "reference.position": reference.position,
        "reference.largest_recent_change": reference.largest_change,
        "reference.seconds_at_rest": reference.status["seconds_at_rest"],
        "reference.last_change_was_step": reference.status["was_step"],
        "windows.open_sum": averager.total,
        "windows.open_seconds": clock["open_seconds"],
        "windows.open_samples": clock["open_samples"],
        "windows.after_gap": clock["after_gap"],
        "windows.period": clock["period"],
        "windows.closed": clock["closed"],
        "windows.end": clock["end"],
    }


def name_state(state: State) -> Named:
    """Return what the update changes."""
    named = _name_windows(state)
    for i, learner in enumerate(state.learners):
        own = _name_moments(learner.regression) | _name_estimate(learner.regression, state.policies)
        named |= _with_prefix(f"behaviour.{i}", own | _name_tests(learner))
        named |= _with_prefix(f"behaviour.{i}.activity", _name_activity(learner))
    for i, cost in enumerate(state.costs):
        named |= _with_prefix(f"cost.{i}", _name_cost(cost))
    named["collocation.trust"] = state.point_weights
    return named


def _with_prefix(prefix: str, named: Named) -> Named:
    return {f"{prefix}.{name}": view for name, view in named.items()}


def _name_windows(state: State) -> Named:
    recent = state.recent
    rest = state.rest
    counts = state.schedule.counts
    return {
        "sensors.feedback_by_candidate": state.feedback_gain,
        "windows.learned": counts["learned"],
        "windows.learned_at_last_solve": counts["at_solve"],
        "windows.learned_at_last_weighing": counts["at_averaging"],
        "past.features": recent.features,
        "past.outputs": recent.responses,
        "past.need": recent.need,
        "past.integrals": recent.integrals,
        "past.running_integrals": recent.running_integrals,
        "past.state_at_last_gap": recent.exogenous.origin,
        "past.filtered_signals": recent.exogenous.stages,
        "past.windows_since_gap": recent.since_gap["windows"],
        "past.driven_since_gap": recent.since_gap["driven"],
        "rest.anchor": rest.anchor,
        "rest.last_error": rest.last_error,
        "rest.error_before_last": rest.error_before_last,
        "rest.noise_std": rest.noise_std,
        "rest.windows_seen": rest.clock["windows"],
        "rest.seconds_still": rest.clock["seconds_still"],
    }


def _name_moments(regression: Regression) -> Named:
    moments = regression.moments
    orthonormal = regression.orthonormal
    instruments = len(moments.instrument_products)
    return {
        "moments.instrument_by_instrument": moments.instrument_products[:, :instruments],
        "moments.feature_by_feature_fresh": moments.faded_feature_products,
        "moments.instrument_by_row": moments.instrument_products[:, instruments:],
        "moments.row_by_row": moments.row_products[PLAIN],
        "moments.row_by_row_smoothed": moments.row_products[LOW_PASSED],
        "moments.row_by_row_weighted": moments.row_products[WEIGHTED],
        "moments.smoothed_row": moments.low_passed_row,
        "moments.windows": moments.totals["windows"],
        "moments.total_weight": moments.totals["feature_size"],
        "moments.orthonormal_by_row": orthonormal.rows,
        "moments.orthonormal_instruments": orthonormal.counts["all"],
        "moments.orthonormal_from_outside": orthonormal.counts["exogenous"],
    }


def _name_estimate(regression: Regression, policies: Policies) -> Named:
    estimate = regression.estimate
    shape = regression.assumed.shape
    own = slice(shape.first_response, shape.first_response + shape.responses)
    habits = {
        f"habits.{name}_probability": estimate.habit_probability[:, column]
        for column, name in enumerate(LINEAR_NAMES)
    }
    return habits | {
        "delay.estimate": estimate.delay["estimate"],
        "delay.std": estimate.delay["std"],
        "delay.probability": estimate.delay["probability"],
        "habits.best_explanation": estimate.best_model["model"],
        "habits.best_probability": estimate.best_model["probability"],
        "habits.offset_share": estimate.fit["offset_share"],
        "coefficients.mean": estimate.coefficients,
        "coefficients.covariance": estimate.covariance,
        "coefficients.covariance_from_rivals": estimate.covariance_from_other_models,
        "coefficients.settled": estimate.fit["effective_parameters"],
        "policy.prior_mean": estimate.prior_mean,
        "policy.prior_precision": estimate.prior_precision,
        "policy.mean": policies.mean[own],
        "policy.covariance": policies.covariance[own],
        "policy.precision": policies.precision[own],
        "noise.whitening_filter": estimate.whitening,
        "noise.trust_in_past_errors": estimate.noise["lagged_weight"],
        "noise.whitened_variance": estimate.noise["variance"],
        "noise.predictable_share": estimate.noise["predictable_share"],
        "noise.low_frequency_gain": estimate.noise["low_frequency_gain"],
        "noise.is_remnant": estimate.noise["is_remnant"],
        "noise.variance_cap": estimate.fit["variance_cap"],
        "misfit.explained": estimate.fit["projected_square"],
        "misfit.share_in_prior": estimate.fit["misfit_in_prior"],
        "misfit.excess": estimate.fit["overdispersion"],
        "misfit.scale_variance": estimate.fit["gain_bias_variance"],
    }


def _name_tests(learner: Learner) -> Named:
    change_test = learner.change_test
    return {
        "misfit.curvature_sums": learner.ramsey_sums,
        "moments.windows_skipped": learner.totals["skipped"],
        "moments.weight_after_gaps": learner.totals["feature_size_after_gaps"],
        **_name_fields("drift", learner.drift_test),
        "lag.open_sums": change_test.products,
        "lag.open_windows": change_test.blocks["open_windows"],
        "lag.blocks": change_test.blocks["closed"],
        "lag.usual_mean_square": change_test.blocks["usual"],
        "lag.mean_square": change_test.change,
        "outliers.recent_weights": learner.outliers.weights,
        "outliers.largest_features": learner.outliers.largest["feature_norm"],
        "outliers.last_prediction": learner.held.newest_prediction,
    }


def _name_activity(learner: Learner) -> Named:
    detector = learner.activity
    statistics = detector.statistics
    return {
        **_name_fields("verdict", detector.verdict),
        **_name_fields("paths", detector.paths),
        **_name_fields("inputs", statistics.inputs),
        "inputs.level": statistics.level,
        "inputs.level_variance": statistics.level_variance,
        "inputs.windows_seen": statistics.counts["windows"],
        "refit.products": statistics.refit.products,
        "refit.cross_products": statistics.refit.cross_products,
        "held.last_predictions": learner.held.last_predictions,
        "held.rows": learner.held.rows,
        **_name_fields("held", learner.held.marks),
        **_name_fields("held", learner.held.counts),
    }


def _name_fields(prefix: str, records: np.ndarray) -> Named:
    return {f"{prefix}.{field}": records[field] for field in records.dtype.names or ()}


def _name_cost(cost: CostEstimate) -> Named:
    return {
        "mean": cost.mean,
        "covariance": cost.covariance,
        "policies_at_mode": cost.gains_at_mode,
        "tolerance": cost.fit["tolerance"],
        "basis_miss": cost.fit["basis_error"],
        "surprise": cost.fit["move_ratio"],
        "distance": cost.fit["suboptimality"],
    }
