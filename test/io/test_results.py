"""Habits in a summary and in a message."""

import numpy as np

from bayesgame_ros.game.habits import HABIT_NAMES, LINEAR_NAMES
from bayesgame_ros.inference.posterior import HabitEstimate, HabitEstimates, Posterior
from bayesgame_ros.io.messages.message_types import blank_message
from bayesgame_ros.io.results import (
    HABITS_TYPE,
    fill_habits,
    summarise_habit_estimates,
    summarise_habits_message,
)


def random_habits(inputs):
    random = np.random.default_rng(0)
    habits = {name: HabitEstimate(*random.random((3, inputs))) for name in LINEAR_NAMES}
    habits["delay"] = HabitEstimate(*map(np.array, random.random(3)))
    return HabitEstimates.collect(habits, random.random(inputs), random.random(inputs))


def test_the_summary_holds_every_habit():
    habits = random_habits(inputs=2)
    summary = summarise_habit_estimates(habits)
    assert list(summary) == [*HABIT_NAMES, "noise"]
    assert summary["delay"]["probability"] == habits.delay_probability
    assert summary["offset"]["std"] == habits.offset.std.tolist()


def test_a_message_agrees_with_the_summary_in_the_habits_that_it_has():
    habits = random_habits(inputs=2)
    message = blank_message(HABITS_TYPE)
    fill_habits(message, Posterior("human", (), np.zeros(0), np.zeros((0, 0))), habits)
    summary = summarise_habit_estimates(habits)
    in_message = ("delay", "feedforward", "offset", "noise")
    assert summarise_habits_message(message) == {name: summary[name] for name in in_message}
