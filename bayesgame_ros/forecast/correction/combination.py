"""Forecast combination: how far to move the rollouts' mean towards the VARX forecast.

An entry is one time ahead of one signal. Each has its own regression over the past forecasts. In
the compiled loops, k counts the forecasts and c the entries.
"""

from typing import NamedTuple

import numpy as np

from bayesgame_ros._jit import compiled, lean
from bayesgame_ros.forecast.correction.archive import ErrorTable, flatten
from bayesgame_ros.game.sample import Sample
from bayesgame_ros.numerics import Array

# The rollouts' weight falls once their variance passes this share of the VARX's mean square error.
_TOLERATED_VARIANCE = 0.5
# The VARX's weight falls once it lies over three deviations from the rollouts, since it is then
# far from the data that it was fitted to. This is the square of that number.
_NOVELTY_LIMIT = 9.0
_TINY = 1e-60  # It keeps 0 / 0 out of entries that have no data or no spread.


class Correction(NamedTuple):
    """Each rollout becomes mean + shift + spread_factor · (rollout - mean): (times, signals)."""

    shift: Array
    spread_factor: Array
    shrinks_spread: bool
    """Whether the rollouts' spread may be narrowed, as it may with an input that has no sensor."""


class _Regression(NamedTuple):
    """What the past forecasts say of each entry: (entries,)."""

    slope: Array
    """The slope of the rollouts' error over the disagreement, between 0 and 1."""
    varx_square_error: Array
    square_disagreement: Array
    """Both are weighted means."""


def combine_forecasts(table: ErrorTable, sample: Sample) -> Correction:
    """Return the correction of the table's last forecast, which starts from the sample.

        combined mean = rollouts' mean + w · disagreement

    The disagreement is the VARX forecast less the rollouts' mean. The weight w of each time and
    signal comes from regressing the past errors on the past disagreements. The past forecasts are
    corrected in the same way, so the table is left with the combination's errors and variances.

    An input without a sensor absorbs all that the model misses, so the draws of its gains spread
    far wider than the system ever does. With such an input, not just the mean but each rollout is
    moved by w towards the VARX forecast, which shrinks their spread by 1 - w.
    """
    _, times, signals = table.error.shape
    shrinks_spread = any(inputs is None for inputs in sample.inputs)
    varx_weight = _combine(
        flatten(table.error),
        flatten(table.weight),
        flatten(table.variance),
        flatten(table.disagreement),
        signals,
        len(sample.state),
        shrinks_spread,
    ).reshape(times, signals)
    return Correction(
        shift=varx_weight * table.disagreement[-1],
        spread_factor=1 - varx_weight if shrinks_spread else np.ones((times, signals)),
        shrinks_spread=shrinks_spread,
    )


def warm_up() -> None:
    """Run the compiled code once, so that no forecast waits for it."""
    error, weight, variance, disagreement = np.ones((4, 1, 2))
    _combine(error, weight, variance, disagreement, 2, 1, False)


@compiled
def _combine(
    error: Array,
    weight: Array,
    variance: Array,
    disagreement: Array,
    signals: int,
    states: int,
    shrinks_spread: bool,
) -> Array:
    """Correct the error and the variance of each forecast, and return the last one's weights w."""
    forecasts, entries = error.shape
    regression = _regress_errors(error, weight, variance, disagreement, signals)
    varx_weight = np.empty(entries)
    for k in range(forecasts):
        _weigh_varx(regression, variance[k], disagreement[k], signals, states, varx_weight)
        for c in range(entries):
            is_known = weight[k, c] != 0
            error[k, c] -= varx_weight[c] * disagreement[k, c] if is_known else 0.0
        if shrinks_spread:
            for c in range(entries):
                variance[k, c] *= (1 - varx_weight[c]) ** 2
    return varx_weight


@compiled
def _regress_errors(
    error: Array, weight: Array, variance: Array, disagreement: Array, signals: int
) -> _Regression:
    """Regress the errors e on the disagreements d, by weighted least squares through zero.

        slope = Σ p d e / Σ p d²,    p = weight / (variance + the VARX's mean square error)

    Each of the two sums is pooled: its mean over all times of the same signal is added to it.
    """
    forecasts, entries = error.shape
    varx_square_error = np.zeros(entries)
    total_weight = np.zeros(entries)
    for k in range(forecasts):
        for c in range(entries):
            varx_square_error[c] += weight[k, c] * (error[k, c] - disagreement[k, c]) ** 2
            total_weight[c] += weight[k, c]
    for c in range(entries):
        varx_square_error[c] = varx_square_error[c] / (total_weight[c] + _TINY) + _TINY

    products = np.zeros(entries)
    squares = np.zeros(entries)
    total_precision = np.zeros(entries)
    for k in range(forecasts):
        for c in range(entries):
            precision = weight[k, c] / (variance[k, c] + varx_square_error[c])
            products[c] += precision * disagreement[k, c] * error[k, c]
            squares[c] += precision * disagreement[k, c] ** 2
            total_precision[c] += precision

    slope = np.empty(entries)
    square_disagreement = np.empty(entries)
    times = entries // signals
    for signal in range(signals):
        pooled_products = products[signal::signals].sum() / times
        pooled_squares = squares[signal::signals].sum() / times
        for c in range(signal, entries, signals):
            ratio = (products[c] + pooled_products) / (squares[c] + pooled_squares + _TINY)
            slope[c] = min(max(ratio, 0.0), 1.0)
            square_disagreement[c] = squares[c] / (total_precision[c] + _TINY)
    return _Regression(slope, varx_square_error, square_disagreement)


@lean
def _weigh_varx(
    regression: _Regression,
    variance: Array,
    disagreement: Array,
    signals: int,
    states: int,
    varx_weight: Array,
) -> None:
    """Write the weight w of the VARX in each entry of one forecast.

        1 - w = (1 - slope) · min(1, ½ VARX's mean square error / rollouts' variance)

    All of w is then scaled down if the disagreement is unlike any before.
    """
    entries = len(varx_weight)
    novelty = 0.0
    for c in range(entries):
        square_error = regression.varx_square_error[c]
        confidence = square_error / max(variance[c] / _TOLERATED_VARIANCE, square_error)
        rollout_weight = (1 - regression.slope[c]) * confidence
        has_varx = (regression.square_disagreement[c] > 0) & (disagreement[c] != 0)
        varx_weight[c] = 1 - rollout_weight if has_varx else 0.0
        novelty += disagreement[c] ** 2 / (variance[c] + regression.square_disagreement[c] + _TINY)

    familiarity = _NOVELTY_LIMIT / max(novelty / entries, _NOVELTY_LIMIT)
    for c in range(entries):
        varx_weight[c] *= familiarity

    # A state takes the weight of its tracking error, so that the two stay consistent.
    for first_state in range(0, entries, signals):
        first_error = first_state + signals - states
        for j in range(states):
            varx_weight[first_state + j] = varx_weight[first_error + j]
