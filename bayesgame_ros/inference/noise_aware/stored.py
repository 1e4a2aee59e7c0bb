"""The names under which checkpoints hold the noise-aware method's statistics.

The names are the format; the working arrays behind them may change. Each value is a writable view.
docs/checkpoints.md says what the groups mean.
"""

import numpy as np

from bayesgame_ros.inference.noise_aware.cost.inversion import Policies, Solution
from bayesgame_ros.inference.noise_aware.policy.learner import Learner
from bayesgame_ros.inference.noise_aware.policy.moments import PLAIN, SMOOTHED, WEIGHTED
from bayesgame_ros.inference.noise_aware.windowing.past import Past
from bayesgame_ros.inference.noise_aware.windowing.rest import Rest
from bayesgame_ros.inference.noise_aware.windowing.windows import Windows

Named = dict[str, np.ndarray]


def name_windows(windows: Windows) -> Named:
    screen, reference, clock = windows.screen, windows.reference, windows.clock
    return {
        "sensors.recent_samples": screen.recent,
        "sensors.noise_std": screen.noise_std,
        "sensors.spike_share": screen.spike_share,
        "sensors.samples_since_gap": screen.counts["filled"],
        "sensors.samples_judged": screen.counts["judged"],
        "sensors.spikes": screen.counts["spikes"],
        "sensors.sample_interval": clock["interval"],
        "sensors.variance_about_feedback": windows.output_variance,
        "reference.position": reference.position,
        "reference.largest_recent_change": reference.largest_change,
        "reference.seconds_at_rest": reference.status["seconds_at_rest"],
        "reference.last_change_was_step": reference.status["was_step"],
        "windows.open_sum": windows.total,
        "windows.open_seconds": clock["elapsed"],
        "windows.open_samples": clock["count"],
        "windows.after_gap": clock["broken"],
        "windows.period": clock["period"],
        "windows.closed": clock["closed"],
    }


def name_past(policy: np.ndarray, past: Past, rest: Rest, schedule: np.ndarray) -> Named:
    return {
        "sensors.feedback_by_candidate": policy,
        "windows.learned": schedule["learned"],
        "windows.learned_at_last_solve": schedule["solved"],
        "windows.learned_at_last_weighing": schedule["weighed"],
        "past.features": past.features,
        "past.outputs": past.outputs,
        "past.need": past.need,
        "past.state_at_last_gap": past.origin,
        "past.filtered_signals": past.filtered,
        "past.windows_since_gap": past.since_gap["windows"],
        "past.driven_since_gap": past.since_gap["driven"],
        "rest.anchor": rest.anchor,
        "rest.last_error": rest.last,
        "rest.error_before_last": rest.before_last,
        "rest.noise_std": rest.noise_std,
        "rest.largest_error": rest.largest,
        "rest.windows_seen": rest.clock["windows"],
        "rest.seconds_still": rest.clock["still"],
    }


def name_learner(prefix: str, learner: Learner, policies: Policies) -> Named:
    assumed, behaviour, moments, projection, _ = learner.evidence
    shape, instruments, lag = assumed.shape, len(moments.products), learner.lag
    own = slice(shape.first_output, shape.first_output + shape.outputs)
    named = {
        "moments.instrument_by_instrument": moments.products[:, :instruments],
        "moments.feature_by_feature_fresh": moments.fresh,
        "moments.instrument_by_row": moments.products[:, instruments:],
        "moments.row_by_row": moments.squares[PLAIN],
        "moments.row_by_row_smoothed": moments.squares[SMOOTHED],
        "moments.row_by_row_weighted": moments.squares[WEIGHTED],
        "moments.smoothed_row": moments.smoothed_row,
        "moments.windows": moments.totals["count"],
        "moments.total_weight": moments.totals["size"],
        "moments.orthonormal_by_row": projection.rows,
        "moments.orthonormal_instruments": projection.counts["all"],
        "moments.orthonormal_from_outside": projection.counts["outside"],
        "delay.estimate": behaviour.delay["estimate"],
        "delay.std": behaviour.delay["std"],
        "delay.probability": behaviour.delay["probability"],
        "habits.best_explanation": behaviour.habits["explanation"],
        "habits.best_probability": behaviour.habits["weight"],
        "habits.feedforward_probability": behaviour.habits["feedforward"],
        "habits.offset_probability": behaviour.habits["offset"],
        "habits.offset_share": behaviour.noise["offset_share"],
        "coefficients.mean": behaviour.coefficients,
        "coefficients.covariance": behaviour.covariance,
        "coefficients.covariance_from_rivals": behaviour.rivals,
        "coefficients.settled": behaviour.noise["settled"],
        "policy.prior_mean": behaviour.prior_mean,
        "policy.prior_precision": behaviour.prior_precision,
        "policy.mean": policies.mean[own],
        "policy.covariance": policies.covariance[own],
        "policy.precision": policies.precision[own],
        "noise.whitening_filter": behaviour.whitening,
        "noise.trust_in_past_errors": behaviour.noise["trust"],
        "noise.whitened_variance": behaviour.noise["variance"],
        "noise.predictable_share": behaviour.noise["predictable"],
        "noise.low_frequency_gain": behaviour.noise["colour"],
        "misfit.explained": behaviour.noise["misfit"],
        "misfit.share_in_prior": behaviour.noise["misfit_in_prior"],
        "misfit.excess": behaviour.noise["excess"],
        "misfit.scale_variance": behaviour.noise["scale_variance"],
        "misfit.curvature_sums": learner.curvature,
        "moments.windows_skipped": learner.tally["skipped"],
        "moments.weight_after_gaps": learner.tally["guessed_size"],
        "lag.open_sums": lag.sums,
        "lag.open_windows": lag.state["windows"],
        "lag.blocks": lag.state["blocks"],
        "lag.usual_mean_square": lag.state["usual"],
        "lag.mean_square": lag.state["error"],
        "outliers.recent_weights": learner.influence.weights,
        "outliers.largest_features": learner.influence.largest["size"],
        "outliers.last_prediction": learner.prediction.mean,
    }
    return {f"{prefix}.{name}": view for name, view in named.items()}


def name_solution(prefix: str, solution: Solution) -> Named:
    named = {
        "mean": solution.mean,
        "covariance": solution.covariance,
        "policies_at_mode": solution.theta,
        "tolerance": solution.fit["tolerance"],
        "basis_miss": solution.fit["miss"],
        "surprise": solution.fit["surprise"],
        "distance": solution.fit["distance"],
    }
    return {f"{prefix}.{name}": view for name, view in named.items()}
