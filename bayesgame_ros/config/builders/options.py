"""Builds the options of the estimator and of the forecaster."""

from collections.abc import Callable, Sequence

import numpy as np

from bayesgame_ros.config.builders import shapes
from bayesgame_ros.config.builders.habits import build_given_habits
from bayesgame_ros.config.builders.quantities import index_of
from bayesgame_ros.config.schema import ForecastSection, GameFile, Quantity
from bayesgame_ros.errors import InputError
from bayesgame_ros.forecast.forecaster import ForecastOptions, count_rollouts
from bayesgame_ros.game.equilibrium import Equilibrium
from bayesgame_ros.game.model import Game
from bayesgame_ros.inference.options import EstimatorOptions, check_options
from bayesgame_ros.numerics import Array


def build_estimator_options(file: GameFile, game: Game) -> EstimatorOptions:
    """Return the estimator's options, checked against the game."""
    options = EstimatorOptions(
        **file.estimator.model_dump(exclude={"prior_draws", "prior_seed"}),
        unmeasured=tuple(name for name in file.signals.unmeasured if name in file.players),
        noise=_read_noise_covariances(file, game),
        habits=build_given_habits(file),
    )
    check_options(game, options)
    return options


def _read_noise_covariances(file: GameFile, game: Game) -> dict[str, Array]:
    """Return those that are given. Each is of the HJB residual, and then of each input's."""
    covariances = {}
    for role in game.roles:
        rows = file.players[role.name].noise_covariance
        if rows:
            key = f"players.{role.name}.noise_covariance"
            covariances[role.name] = shapes.positive_definite(rows, 1 + role.input_size, key)
    return covariances


def build_forecast_options(
    section: ForecastSection,
    file: GameFile,
    game: Game,
    quantities: Sequence[Quantity],
    solve_truth: Callable[[], Equilibrium],
) -> ForecastOptions:
    """Return the forecaster's options, checked against the game.

    `solve_truth` is called only for a player whose policy is that of its `true_cost`.
    """
    if section.reference == "preview" and not file.signals.reference:
        raise InputError("forecast.reference: preview needs a reference; add signals.reference")
    bounds = _read_bounds(section, quantities)

    gains = {}
    weights = {}
    for i, role in enumerate(game.roles):
        policy = file.players[role.name].policy
        key = f"players.{role.name}.policy"
        if policy.gain is not None:
            shapes.check_matrix(policy.gain, role.input_size, game.states, f"{key}.gain")
            gains[role.name] = np.array(policy.gain)
        elif policy.weights is not None:
            weights[role.name] = shapes.vector(policy.weights, role.size, f"{key}.weights")
        elif policy.source == "true_cost":
            weights[role.name] = solve_truth().weights[i]

    options = ForecastOptions(
        **section.model_dump(exclude={"rate", "bounds"}),
        bounds=bounds,
        gains=gains,
        weights=weights,
    )
    count_rollouts(game, options)  # This raises an error if the certificate cannot be given.
    return options


def _read_bounds(
    section: ForecastSection, quantities: Sequence[Quantity]
) -> dict[int, tuple[float, float]]:
    """Return the bounds by the index of their state or input."""
    bounds = {}
    for name, ends in section.bounds.items():
        low, high = shapes.interval(*ends)
        if low >= high:
            raise InputError(f"forecast.bounds.{name} must be [low, high] with low < high")
        bounds[index_of(quantities, name, "forecast.bounds")] = (low, high)
    return bounds
