"""A player's habits and activity, as messages and as entries of the summary.

The fields of a message never change, so a new habit comes in a new message. Each player has one
topic for each entry of `BEHAVIOUR_TYPES`.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesgame_ros.game.habits import HABIT_NAMES
from bayesgame_ros.inference.activity import Activity
from bayesgame_ros.inference.posterior import HabitEstimate, HabitEstimates, Posterior
from bayesgame_ros.io.messages.encoding import set_stamp
from bayesgame_ros.io.results import Pack
from bayesgame_ros.numerics import NANOSECONDS, Array

BEHAVIOUR_TYPES = {
    "habits": "bayesgame_ros/msg/Habits",
    "integral": "bayesgame_ros/msg/IntegralHabit",
    "activity": "bayesgame_ros/msg/Activity",
}
"""The type of each message, by the word that names its topic."""

Messages = Mapping[str, Any]
"""One player's messages, by those words."""


def fill_behaviour(
    messages: Messages,
    posterior: Posterior,
    habits: HabitEstimates,
    activity: Activity,
    pack: Pack = np.ravel,
) -> None:
    """Fill all of one player's messages, as of the posterior's sample."""
    for message in messages.values():
        set_stamp(message.header.stamp, posterior.stamp)
        message.player = posterior.player
        for name in HABIT_NAMES:
            if hasattr(message, name):
                _fill_habit(message, name, habits.of(name), pack)

    messages["habits"].samples = posterior.samples
    messages["habits"].noise_std = pack(habits.noise_std)
    messages["habits"].noise_time = pack(habits.noise_time)

    messages["activity"].active = activity.active
    messages["activity"].from_start = activity.since is None
    set_stamp(messages["activity"].since, activity.since or 0)
    messages["activity"].idle_input = pack(activity.idle_input)


def read_habits(messages: Messages) -> HabitEstimates:
    """Return the habits in a player's messages, among which `habits` must be.

    A habit whose message is missing, as in a recording of an earlier release, is taken as zero.
    """
    noise_std = np.array(messages["habits"].noise_std)
    zeros = np.zeros(len(noise_std))
    habits = dict.fromkeys(HABIT_NAMES, HabitEstimate(mean=zeros, std=zeros, probability=zeros))
    for message in messages.values():
        for name in HABIT_NAMES:
            if hasattr(message, name):
                habits[name] = _read_habit(message, name)
    return HabitEstimates.collect(habits, noise_std, np.array(messages["habits"].noise_time))


def read_activity(messages: Messages) -> Activity:
    """Return the activity in a player's messages. Without that message, the player acts."""
    message = messages.get("activity")
    if message is None:
        return Activity()
    since = message.since.sec * NANOSECONDS + message.since.nanosec
    return Activity(
        active=message.active,
        since=None if message.from_start else since,
        idle_input=np.array(message.idle_input),
    )


def summarise_habits(habits: HabitEstimates) -> dict[str, Any]:
    """Return all of one player's habits and their noise, as `habits` in summary.json holds them."""
    summary = {name: _to_json(**habits.of(name)._asdict()) for name in HABIT_NAMES}
    summary["noise"] = _to_json(std=habits.noise_std, time=habits.noise_time)
    return summary


def _fill_habit(message: Any, name: str, habit: HabitEstimate, pack: Pack) -> None:
    convert: Pack = float if name == "delay" else pack
    setattr(message, name, convert(habit.mean))
    setattr(message, f"{name}_std", convert(habit.std))
    setattr(message, f"{name}_probability", convert(habit.probability))


def _read_habit(message: Any, name: str) -> HabitEstimate:
    return HabitEstimate(
        mean=np.array(getattr(message, name)),
        std=np.array(getattr(message, f"{name}_std")),
        probability=np.array(getattr(message, f"{name}_probability")),
    )


def _to_json(**arrays: Array) -> dict[str, Any]:
    return {key: np.asarray(array).tolist() for key, array in arrays.items()}
