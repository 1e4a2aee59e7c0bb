"""Measures how far each signal moves at all, which is as far as an envelope needs to reach.

A forecast that knows nothing is a constant band around the signal's recent mean. An envelope that
is much wider than that band says less than no forecast. In the compiled loops, k counts the
forecasts, t the times and j the signals.
"""

from typing import NamedTuple

import numpy as np

from bayesgame_ros._jit import compiled
from bayesgame_ros.forecast.correction.archive import ErrorTable
from bayesgame_ros.numerics import Array


class Motion(NamedTuple):
    """The constant band, centre ± reach, that has held 1 - ε of each signal's recent paths."""

    centre: Array
    reach: Array
    """Both are (inputs + tracking errors,). An input without a sensor has an infinite reach."""
    reference_miss: Array
    """(states,): the same reach for the error in the predicted reference."""

    def reach_along(self, mean: Array) -> Array:
        """Return each signal's reach during a forecast: (times, signals) -> (signals,).

        It includes the motion that the forecast's `mean` foresees. A state is its tracking error
        plus the reference, so it can miss by as much as both.
        """
        states = len(self.reference_miss)
        foreseen = np.abs(mean[:, states:] - self.centre).max(axis=0)
        reach = np.maximum(self.reach, foreseen)
        return np.concatenate([reach[-states:] + self.reference_miss, reach])


def measure_motion(table: ErrorTable, states: int, epsilon: float, pending: int) -> Motion | None:
    """Return the motion in the table's real paths, or None if they are too few for a quantile.

    A path's excursion is its largest distance from the centre. The reach is the weighted quantile
    of the excursions at 1 - ε. One jolt shows in all the forecasts that overlap it, so at least so
    many excursions are left above the quantile. Those of the last `pending` forecasts always count,
    since they may be the start of a larger motion. The table's errors must not be corrected yet.
    """
    total_weight = table.relevance.sum()
    if (1 - epsilon) * (total_weight + 1) > total_weight:
        return None
    centre, excursions = _find_excursions(table.mean, table.error, table.weight, states)

    weight_above = max(epsilon * total_weight, pending + 1)
    reach = _weighted_quantiles(excursions, table.relevance, total_weight - weight_above)
    newest = excursions[max(len(excursions) - pending, 0) :]
    reach = np.maximum(reach, newest.max(axis=0, initial=0.0))

    is_unmeasured = np.isnan(centre)
    centre[is_unmeasured] = 0.0
    reach[is_unmeasured] = np.inf
    return Motion(centre=centre[states:], reach=reach[states:], reference_miss=reach[:states])


def warm_up() -> None:
    """Run the compiled code once, so that no forecast waits for it."""
    mean, error, weight = np.ones((3, 2, 1, 2))
    _find_excursions(mean, error, weight, 1)


def _weighted_quantiles(values: Array, weights: Array, weight_below: float) -> Array:
    """Return the lowest value of each column up to which the rows weigh `weight_below` in all."""
    order = np.argsort(values, axis=0)
    ranks = np.count_nonzero(weights[order].cumsum(axis=0) < weight_below, axis=0)
    columns = np.arange(values.shape[1])
    return np.asarray(values[order[ranks, columns], columns])


@compiled
def _find_excursions(mean: Array, error: Array, weight: Array, states: int) -> tuple[Array, Array]:
    """Return each signal's weighted mean, and the excursions: (past forecasts, signals).

    The mean of a signal that was never measured is NaN. In place of a state's excursion stands the
    largest error in its predicted reference.
    """
    forecasts, times, signals = error.shape
    centre = np.zeros(signals)
    total_weight = np.zeros(signals)
    for k in range(forecasts - 1):
        for t in range(times):
            for j in range(signals):
                centre[j] += weight[k, t, j] * (mean[k, t, j] + error[k, t, j])
                total_weight[j] += weight[k, t, j]
    for j in range(signals):
        centre[j] = centre[j] / total_weight[j] if total_weight[j] > 0 else np.nan

    excursions = np.zeros((forecasts - 1, signals))
    for k in range(forecasts - 1):
        for t in range(times):
            for j in range(signals):
                if j < states:
                    distance = error[k, t, j] - error[k, t, signals - states + j]
                else:
                    distance = mean[k, t, j] + error[k, t, j] - centre[j]
                if weight[k, t, j] > 0:
                    excursions[k, j] = max(excursions[k, j], abs(distance))
    return centre, excursions
