"""How estimates are put into words and digits."""

import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from bayesgame_ros.config import Setup
from bayesgame_ros.game.habits import HABIT_NAMES
from bayesgame_ros.game.model import Role


def plus_minus(mean: float, spread: float) -> tuple[str, str]:
    """Both to the spread's second digit, but to no more than five digits of the mean."""
    size = max(spread, abs(mean) * 1e-3, 1e-12)
    digits = max(0, 1 - math.floor(math.log10(size)))
    return f"{mean:.{digits}f}", f"{spread:.{digits}f}"


def meaning(setup: Setup, role: Role, weight: str) -> str:
    """The signals that a quadratic weight multiplies, such as `angle²`."""
    if not (match := re.fullmatch(r"([PQR])\[(\d+),(\d+)\]", weight)):
        return ""
    first = setup.game.states + role.inputs.start if match[1] == "R" else 0
    left, right = (setup.quantities[first + int(index)].name for index in match.groups()[1:])
    return f"{left}²" if left == right else f"{left} · {right}"


def title(setup: Setup, role: Role, weight: str) -> str:
    """Its meaning if it has one, or else its name."""
    return meaning(setup, role, weight) or weight


class Habit(NamedTuple):
    name: str
    mean: str
    spread: str
    """2σ, or "given"."""
    unit: str
    truth: str
    """What a simulation of the game file has."""

    @property
    def figure(self) -> str:
        given = self.spread == "given"
        words = [self.mean, "" if given else f"± {self.spread}", self.unit, "(given)" * given]
        return " ".join(filter(None, words))


def list_habits(setup: Setup, role: Role, habits: Mapping[str, Any], truth: bool) -> list[Habit]:
    """Those of a summary's `habits` that were found or given; with `truth`, any missed ones too."""
    inputs, rows = setup.quantities[setup.game.states :][role.inputs], []
    simulated = setup.true_habits[role.name].arrays(role.name, role.input_size)
    for kind in HABIT_NAMES:
        exact = simulated.of(kind)
        parts = (np.ravel(part) for part in (habits[kind]["mean"], habits[kind]["std"], exact))
        for quantity, mean, std, real in zip(inputs, *parts):
            real = float(np.nan_to_num(real))
            if mean or (truth and real):
                name = kind if kind == "delay" or len(inputs) == 1 else f"{kind} of {quantity.name}"
                unit = {"delay": "s", "offset": quantity.unit}.get(kind, "")
                figures = plus_minus(mean, 2 * std) if std else (f"{mean:.4g}", "given")
                rows.append(Habit(name, *figures, unit, f"{real:.4g}"))
    return rows
