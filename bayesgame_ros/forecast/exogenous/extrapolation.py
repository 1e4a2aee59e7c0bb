"""Predicts where the reference and the disturbances go."""

import math

import numpy as np

from bayesgame_ros.forecast.exogenous.autoregression import bootstrap_futures
from bayesgame_ros.forecast.exogenous.context import (
    ForecastContext,
    add_recent_past,
    constant_context,
)
from bayesgame_ros.forecast.exogenous.history import (
    BIN_SECONDS,
    ROUNDING,
    SignalHistory,
    resample_cubic,
)
from bayesgame_ros.forecast.exogenous.preview import interpolate_plan
from bayesgame_ros.forecast.plan import Plan
from bayesgame_ros.game.sample import Sample
from bayesgame_ros.numerics import Array

_MOST_KNOTS = 600  # Beyond half a minute the signals are held, which bounds the work.
_SPARE_BINS = 3  # Cubic resampling reads up to so many bins past the last knot.


def extrapolate_exogenous(
    history: SignalHistory, sample: Sample, mode: str, horizon: float, plan: Plan | None = None
) -> ForecastContext:
    """Return the futures of the reference and the disturbances, from the history's newest sample.

    Each of these signals z is continued by an autoregression on its change from bin to bin:

        Δz[t] = Σ_k a_k Δz[t - k] + residual[t]

    Bootstrapping the residuals gives equally likely futures, of the shape (paths, knots, states +
    disturbances). A reference that rests or steps is held. The mode `hold` holds all signals, and
    `preview` replaces the prediction by the plan wherever that tells.
    """
    game = history.game
    context = add_recent_past(constant_context(game, sample), history)
    if mode == "hold":
        return context

    # One knot is now, and one lies past the horizon.
    knots = min(math.ceil(horizon / BIN_SECONDS - 1e-9) + 2, _MOST_KNOTS)
    present = context.exogenous_paths
    paths = present + _predict_displacements(history, knots)
    source = "predict" if history.reference_moves else "hold"

    if mode == "preview" and plan:
        reference = present[0, 0, : game.states]
        planned = interpolate_plan(game, plan, history.rate_of, sample.stamp, reference, knots)
        planned_states = np.flatnonzero(np.isfinite(planned).all(axis=0))
        if len(planned_states):
            paths[:, :, planned_states] = planned[:, planned_states]
            source = "preview"

    if (paths == present).all():
        paths = present  # A single knot lets the rollouts take their quicker way.
    return context._replace(exogenous_paths=paths, reference_source=source)


def _predict_displacements(history: SignalHistory, knots: int) -> Array:
    """Return how far each signal moves from its present value: (paths, knots, signals)."""
    game = history.game
    anything_moves = history.reference_moves or game.disturbances
    if len(history.since_gap()) < 2 or not anything_moves:
        return np.zeros((1, knots, game.states + game.disturbance_size))
    changes = _past_changes(history)
    future_changes = _predict_changes(history, changes, knots + _SPARE_BINS)

    # These levels are relative to the newest bin, and begin one bin before it.
    paths, bins, signals = future_changes.shape
    levels = np.zeros((2 + bins, paths, signals))
    levels[0] = -changes[-1]
    levels[2:] = future_changes.cumsum(axis=1).swapaxes(0, 1)
    now = 1 + history.age / BIN_SECONDS
    at_knots = resample_cubic(levels, now, knots).swapaxes(0, 1)
    return np.asarray(at_knots - at_knots[:, :1])


def _past_changes(history: SignalHistory) -> Array:
    """Return the changes from bin to bin, without the reference's steps: (bins - 1, signals)."""
    columns = history.columns
    reference = history.bins[:, columns.smooth_reference]
    if not history.reference_moves:
        reference = 0.0 * reference  # The product keeps the NaN that mark the gaps.
    levels = np.hstack([reference, history.bins[:, columns.disturbances]])
    changes = np.diff(levels, axis=0)
    changes[np.abs(changes) <= ROUNDING * np.abs(levels[1:])] = 0.0
    return changes


def _predict_changes(history: SignalHistory, changes: Array, count: int) -> Array:
    """Return future changes in which each position follows its rate: (paths, count, signals).

    The autoregression gets only the part of a position's change that the trapezoid rule on its
    rate leaves unexplained. So the two stay consistent if they have been.
    """
    reference = history.bins[:, history.columns.reference]
    has_moved = np.count_nonzero(np.nan_to_num(changes), axis=0) > 0
    pairs = [(position, rate) for position, rate in history.rate_of.items() if has_moved[position]]

    unexplained = changes.copy()
    for position, rate in pairs:
        unexplained[:, position] -= BIN_SECONDS * (reference[1:, rate] + reference[:-1, rate]) / 2
    future = bootstrap_futures(unexplained, count)
    for position, rate in pairs:
        rate_at_end = reference[-1, rate] + future[:, :, rate].cumsum(axis=1)
        future[:, :, position] += BIN_SECONDS * (rate_at_end - future[:, :, rate] / 2)
    return future
