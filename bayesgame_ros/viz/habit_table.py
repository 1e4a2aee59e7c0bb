"""Sorts a player's habits by their kind, for the tables of the report and the window."""

from collections.abc import Mapping
from typing import Any

from bayesgame_ros.config import Setup
from bayesgame_ros.config.wording import Habit, list_habits
from bayesgame_ros.game.habits import HABIT_NAMES
from bayesgame_ros.game.model import Role


def habits_by_kind(
    setup: Setup, role: Role, habits: Mapping[str, Any], with_truth: bool = False
) -> dict[str, dict[str, Habit]]:
    """Return what `list_habits` finds, by each of the `HABIT_NAMES` and then by the input's name.

    That name is empty for the delay, and for a player who has only one input.
    """
    found = {habit.name: habit for habit in list_habits(setup, role, habits, with_truth)}
    inputs = setup.quantities[setup.game.states :][role.inputs]
    table = {}
    for kind in HABIT_NAMES:
        names = {"": kind} | {each.name: f"{kind} of {each.name}" for each in inputs}
        table[kind] = {key: found[name] for key, name in names.items() if name in found}
    return table
