"""Turns a history of advice into curves and words, for the window and the report alike."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np

from bayesgame_ros.advice.result import Advice
from bayesgame_ros.config import Setup
from bayesgame_ros.numerics import NANOSECONDS, Array

STATE_WORDS = {
    "following": "following the rule",
    "taking_over": "taking over",
    "backed_off": "backed off",
    "holding": "held, estimate in doubt",
    "uncertified": "not certified",
}

_MOST_CURVES = 8  # The palette has no more colours.


def describe_state(advice: Advice) -> str:
    """Return the advice's state in a few words."""
    return STATE_WORDS.get(advice.state, advice.state)


def seconds(history: Sequence[Advice], origin: int) -> Array:
    """Return each advice's seconds since the stamp `origin`."""
    return np.array([advice.stamp - origin for advice in history]) / NANOSECONDS


def gain_curves(setup: Setup, history: Sequence[Advice]) -> dict[str, Array]:
    """Return the largest entries of K over time, by names such as `torque on angle`."""
    assert setup.advice_options
    game = setup.game
    names = [quantity.name for quantity in setup.quantities]
    inputs = names[game.states :][game.role(setup.advice_options.robot).inputs]
    gains = np.array([advice.gain for advice in history])
    sizes = np.abs(gains).mean(axis=0)
    largest = np.sort(np.argsort(-sizes, axis=None)[:_MOST_CURVES])
    curves = {}
    for row, column in zip(*np.unravel_index(largest, sizes.shape)):
        subject = f"{inputs[row]} " if len(inputs) > 1 else ""
        curves[f"{subject}on {names[column]}"] = gains[:, row, column]
    return curves


def stretches(history: Sequence[Advice], state: str, origin: int) -> list[tuple[float, float]]:
    """Return the seconds from and to which the advice had this state."""
    times = seconds(history, origin)
    found = []
    for own, group in groupby(range(len(history)), key=lambda index: history[index].state):
        indices = list(group)
        if own == state:
            found.append((times[indices[0]], times[min(indices[-1] + 1, len(times) - 1)]))
    return found
