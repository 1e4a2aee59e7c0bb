"""What a rollout needs to know besides the posterior: the exogenous future and the recent past."""

from typing import NamedTuple

import numpy as np

from bayesgame_ros.forecast.exogenous.history import BIN_SECONDS, SignalHistory
from bayesgame_ros.forecast.exogenous.samples import stack_disturbances, stack_samples
from bayesgame_ros.game.model import Game
from bayesgame_ros.game.sample import Sample
from bayesgame_ros.numerics import Array, Indices


class ForecastContext(NamedTuple):
    """Signals around the start of a forecast, at knots that are `BIN_SECONDS` apart."""

    exogenous_paths: Array
    """(paths, knots, states + disturbances): equally likely futures of the reference and the
    disturbances. The first knot is now, and the last one's values stay for ever."""
    past_errors: Array
    """(knots, states): the tracking errors from now backwards, which a player with a delay or an
    integral acts on."""
    newest_inputs: Array
    """(inputs,): the newest value of each input, or NaN if it is not known."""
    input_ages: Array
    """(inputs,): how many seconds old those values are. A measured one is of now."""
    reference_source: str = "hold"
    """Where the reference's future comes from: hold, predict or preview."""

    @property
    def is_constant(self) -> bool:
        """Whether the reference and the disturbances stay as they are."""
        return bool(self.exogenous_paths.shape[1] == 1)


def constant_context(game: Game, sample: Sample) -> ForecastContext:
    """Return the context in which every signal was and stays as it is in this sample."""
    signals = stack_samples(game, [sample])
    exogenous = np.hstack([signals.references, stack_disturbances(game, [sample])])
    return ForecastContext(
        exogenous_paths=exogenous[None],
        past_errors=signals.errors,
        newest_inputs=signals.inputs[0],
        input_ages=np.zeros(game.inputs),
    )


def add_recent_past(context: ForecastContext, history: SignalHistory) -> ForecastContext:
    """Return the context with the past errors, and with estimates of the unmeasured inputs."""
    newest_first = history.since_gap()[::-1]
    if len(newest_first) < 2:
        return context
    knots = BIN_SECONDS * np.arange(len(newest_first))
    ages = np.append(0, history.age + knots)
    errors = np.vstack([context.past_errors, newest_first[:, history.columns.errors]])
    past_errors = np.column_stack([np.interp(knots, ages, column) for column in errors.T])

    inputs = context.newest_inputs.copy()
    is_unmeasured = np.isnan(inputs)
    if is_unmeasured.any() and not newest_first[:2, history.columns.step_marker].any():
        inputs[is_unmeasured] = _reconstruct_inputs(history, np.flatnonzero(is_unmeasured))
    input_ages = np.where(is_unmeasured, history.age + BIN_SECONDS / 2, 0.0)
    return context._replace(past_errors=past_errors, newest_inputs=inputs, input_ages=input_ages)


def _reconstruct_inputs(history: SignalHistory, unmeasured: Indices) -> Array:
    """Return the unmeasured inputs that best explain the motion between the two newest bins.

    They solve g_unmeasured u = ẋ - f - g u_measured - g_w w by least squares, where w are the
    disturbances.
    """
    game = history.game
    columns = history.columns
    mean = (history.bins[-1] + history.bins[-2]) / 2
    rate = (history.bins[-1] - history.bins[-2]) / BIN_SECONDS
    plant_state = mean[columns.errors]
    if game.acts_on == "state":
        plant_state = plant_state + mean[columns.reference]

    (f,), (g,) = game.drift_and_input(plant_state[None])
    (g_disturbances,) = game.disturbance_input(plant_state[None])
    state_rate = rate[columns.errors] + rate[columns.reference]
    unexplained = state_rate - f - g @ mean[columns.inputs]
    unexplained -= g_disturbances @ mean[columns.disturbances]
    if not (np.isfinite(unexplained).all() and np.isfinite(g).all()):
        return np.full(len(unmeasured), np.nan)
    return np.asarray(np.linalg.lstsq(g[:, unmeasured], unexplained, rcond=None)[0])
