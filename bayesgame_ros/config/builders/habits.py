"""Builds the players' habits: those that the estimator is told, and those that are simulated."""

from dataclasses import replace

from bayesgame_ros.config.builders import shapes
from bayesgame_ros.config.schema import GameFile, PlayerSection
from bayesgame_ros.game.habits import HABIT_NAMES, Habits
from bayesgame_ros.game.model import Game


def build_given_habits(file: GameFile) -> dict[str, Habits]:
    """Return what the file says is known of each player's habits."""
    return {name: _read_habits(section) for name, section in file.players.items()}


def build_true_habits(file: GameFile, game: Game) -> dict[str, Habits]:
    """Return the simulated habits. One that is given is true too, unless `true_habits` differs."""
    habits = {}
    for role in game.roles:
        section = file.players[role.name]
        stated = section.true_habits.model_dump(exclude_none=True)
        simulated = replace(_read_habits(section), **stated)
        simulated.arrays(f"{role.name}.true_habits", role.input_size)  # This checks their shapes.
        habits[role.name] = simulated
    return habits


def _read_habits(section: PlayerSection) -> Habits:
    limits = None
    if section.limits is not None:
        limits = [list(shapes.interval(low, high)) for low, high in section.limits]
    values = {name: getattr(section, name) for name in HABIT_NAMES}
    return Habits(**values, limits=limits)
