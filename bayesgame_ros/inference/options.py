"""The options of an estimator, and the checks that they suit a game."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from bayesgame_ros.errors import InputError
from bayesgame_ros.game.habits import Habits
from bayesgame_ros.game.model import Game
from bayesgame_ros.numerics import Array, read_only_copy


@dataclass(frozen=True)
class EstimatorOptions:
    """The `estimator` section of a game file. docs/game-file.md explains each option."""

    method: str = "noise_aware"
    derivative: str = "model"
    """Where the state's derivative comes from: model, measured or difference."""
    window: float = 0.05
    """The seconds over which the default method averages samples."""
    forgetting_time: float | None = None
    """The seconds in which old data fade to 1/e, or None if they never do."""
    smoothing: float = 0.02
    """For the paper's update, the time constant in seconds of a low-pass on differenced data."""
    unmeasured: Sequence[str] = ()
    """The players whose input no sensor measures."""
    noise: Mapping[str, Array] = field(default_factory=dict)
    """For the paper's update, each player's Σ over its 1 + inputs rows. The default is identity."""
    habits: Mapping[str, Habits] = field(default_factory=dict)
    """What is known of each player's habits. The rest is left to the evidence."""
    always_active: Sequence[str] = ()
    """The players who are known never to let go. The others are learned only while they act."""


def check_options(game: Game, options: EstimatorOptions) -> None:
    """Raise an InputError that names the key, if an option is wrong or does not suit another."""
    if options.method not in ("noise_aware", "paper"):
        raise InputError(f"method is '{options.method}'; choose noise_aware or paper")
    if options.derivative not in ("model", "measured", "difference"):
        raise InputError("derivative must be model, measured or difference")
    if options.method == "paper" and options.forgetting_time:
        raise InputError("estimator.forgetting_time needs estimator.method: noise_aware")
    players = [role.name for role in game.roles]
    for name in options.always_active:
        if name not in players:
            raise InputError(
                f"estimator.always_active: no player is named '{name}'; choose among "
                f"{', '.join(players)}"
            )
    for name, habits in options.habits.items():
        habits.arrays(name, game.role(name).input_size)  # This checks their sizes and ranges.
        if options.method == "paper" and not habits.plain:
            raise InputError(
                f"players.{name}: habits and limits need estimator.method: noise_aware"
            )


def input_limits(game: Game, options: EstimatorOptions) -> Array:
    """Return [low, high] of each input of all players: (inputs, 2)."""
    limits = []
    for role in game.roles:
        habits = options.habits.get(role.name, Habits())
        limits.append(habits.arrays(role.name, role.input_size).limits)
    return read_only_copy(np.vstack(limits))
