"""Turns the memory of format 1, which held working arrays, into today's named statistics."""

from collections.abc import Mapping
from itertools import count, takewhile

import numpy as np

from bayesgame_ros.errors import InputError
from bayesgame_ros.inference.conjugate import TOTALS

Memory = Mapping[str, np.ndarray]

_WARNED = 0.1  # Format 1 warned of slow residuals from this share of an input's variance on ...
_SLOW = 2.5  # ... and took them for slow from this ratio of their smoothed and plain variances.


def is_format_1(memory: Memory) -> bool:
    return "motion.memory" in memory


def from_format_1(old: Memory, fresh: Memory) -> dict[str, np.ndarray]:
    """`fresh` is the memory of an estimator that has learned nothing, with the same settings."""
    new = {name: array.copy() for name, array in fresh.items()}
    try:
        found = _motion(old, fresh) | (_paper(old) if "root" in old else _noise_aware(old, fresh))
        for name, values in found.items():
            new[name][...] = np.reshape(values, new[name].shape)
    except (KeyError, ValueError, IndexError):
        raise InputError("its parts do not fit this estimator") from None
    return new


def _motion(old: Memory, fresh: Memory) -> dict[str, np.ndarray]:
    clock, (row, miss, change, point) = old["motion.clock"], old["motion.memory"]
    states = len(fresh["motion.last_miss"])
    return {
        "counts": old["counts"],
        "motion.last_row": np.pad(row, (0, len(fresh["motion.last_row"]) - len(row))),
        "motion.last_miss": miss[:states],
        "motion.usual_change": change[:states],
        "motion.filtered_point": point[:-states],
        "motion.sample_interval": clock["interval"],
        "motion.leaps_in_a_row": clock["skipped"],
        "motion.samples_with_reference_still": clock["still"],
        "motion.filter_is_primed": clock["filtered"],
    }


def _paper(old: Memory) -> dict[str, np.ndarray]:
    sums = {f"innovations.{name}": old["totals"][:, k] for k, name in enumerate(TOTALS)}
    return {"weights.mean": old["mean"], "weights.covariance_root": old["root"]} | sums


def _noise_aware(old: Memory, fresh: Memory) -> dict[str, np.ndarray]:
    """Format 1 kept no earlier windows, so its sums cannot be tried at another delay. Its posterior
    over the policies, which is all that they said, becomes their prior."""
    clock, (noise_std, spike_share, variance) = old["windows.clock"], old["windows.levels"]
    anchor, last, before_last, error_std, largest = old["policies.rest"]
    found = {
        "sensors.noise_std": noise_std,
        "sensors.spike_share": spike_share,
        "sensors.samples_judged": clock["seen"],
        "sensors.spikes": clock["spikes"],
        "sensors.sample_interval": clock["interval"],
        "sensors.feedback_by_candidate": old["windows.policy"],
        "sensors.variance_about_feedback": variance[len(anchor) :],
        "windows.after_gap": np.ones(1),
        "rest.anchor": anchor,
        "rest.last_error": last,
        "rest.error_before_last": before_last,
        "rest.noise_std": error_std,
        "rest.largest_error": largest,
        "rest.windows_seen": old["policies.clock"]["windows"],
        "rest.seconds_still": old["policies.clock"]["still"],
    }
    first = 0
    for i in takewhile(lambda i: f"behaviour.{i}.policy.mean" in fresh, count()):
        own = slice(first, first := first + len(fresh[f"behaviour.{i}.policy.mean"]))
        found |= {f"behaviour.{i}.{name}": array for name, array in _policy(old, own).items()}
    for i in takewhile(lambda i: f"cost.{i}.mean" in fresh, count()):
        found |= {f"cost.{i}.{name}": array for name, array in _cost(old, f"player{i}").items()}
    return found


def _policy(old: Memory, own: slice) -> dict[str, np.ndarray]:
    theta, precision = old["policies.theta"][own], old["policies.information"][own]
    plain, smoothed, _, variance = old["policies.variances"][:, own]
    squares = np.diag(old["policies.squares"][0])[theta.shape[1] :][own]
    share = plain * old["policies.clock"]["count"] / np.maximum(squares, 1e-300)
    covariance = np.linalg.inv(precision)
    return {
        "policy.prior_mean": theta,
        "policy.prior_precision": precision,
        "policy.mean": theta,
        "policy.precision": precision,
        "policy.covariance": covariance,
        "coefficients.mean": np.pad(theta, ((0, 0), (0, 2))),
        "coefficients.covariance": np.pad(covariance, ((0, 0), (0, 2), (0, 2))),
        "coefficients.covariance_from_rivals": np.pad(0 * covariance, ((0, 0), (0, 2), (0, 2))),
        "habits.best_probability": np.ones(len(theta)),
        "noise.whitened_variance": variance,
        "misfit.share_in_prior": share * (share > _WARNED) * (smoothed > _SLOW * plain),
    }


def _cost(old: Memory, player: str) -> dict[str, np.ndarray]:
    result = old[f"{player}.result"]
    return {
        "mean": old[f"{player}.mean"],
        "covariance": old[f"{player}.covariance"],
        "policies_at_mode": old[f"{player}.theta"],
        "tolerance": result["tolerance"],
        "basis_miss": result["miss"],
        "surprise": result["surprise"],
        "distance": result["distance"],
    }
