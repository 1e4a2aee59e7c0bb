"""The simulated world that a game file describes."""

from dataclasses import replace

import numpy as np

from bayesgame_ros.config import shapes
from bayesgame_ros.config.game_builder import given_habits, signal_names
from bayesgame_ros.config.schema import GameFile
from bayesgame_ros.errors import InputError
from bayesgame_ros.game.habits import Habits
from bayesgame_ros.game.model import Cost, Game
from bayesgame_ros.game.simulation import Disturbance, Episode, Waves
from bayesgame_ros.numerics import Array


def true_costs(file: GameFile, game: Game) -> list[Cost] | None:
    costs = []
    for role in game.roles:
        if cost := file.players[role.name].true_cost:
            key = f"players.{role.name}.true_cost"
            r = shapes.positive_definite(cost.R or [[role.player.r00]], role.input_size, f"{key}.R")
            if not role.player.full_r and np.triu(r, 1).any():
                raise InputError(f"{key}.R is not diagonal; set full_r: true for this player")
            costs.append(Cost(shapes.vector(cost.Q, len(role.names[role.q]), f"{key}.Q"), r))
    return costs if len(costs) == len(game.roles) else None


def true_habits(file: GameFile, game: Game) -> dict[str, Habits]:
    """A habit that is given is true too, unless `true_habits` says otherwise."""
    habits = {}
    for role in game.roles:
        stated = file.players[role.name].true_habits.model_dump(exclude_none=True)
        habits[role.name] = replace(given_habits(file, role), **stated)
        habits[role.name].arrays(f"{role.name}.true_habits", role.input_size)
    return habits


def episodes(file: GameFile, game: Game) -> list[Episode]:
    def state(values: list[float] | None, key: str) -> Array | None:
        key = f"simulation.episodes{key}"
        return None if values is None else shapes.vector(values, game.states, key)

    return [
        Episode(
            e.duration,
            state(e.reference, f"[{k}].reference"),
            state(e.start, f"[{k}].start"),
            e.pause,
        )
        for k, e in enumerate(file.simulation.episodes)
    ]


def noise(file: GameFile, game: Game) -> Disturbance:
    def deviations(key: str, size: int) -> Array:
        return shapes.vector(getattr(file.simulation, key), size, f"simulation.{key}", spread=True)

    per_input = ("input_noise", "motor_noise", "motor_noise_time")
    return Disturbance(
        deviations("state_noise", game.states), *(deviations(key, game.inputs) for key in per_input)
    )


def waves(file: GameFile, game: Game, seed: int) -> Waves | None:
    """The phases are drawn from the seed."""
    sections, names = file.simulation.waves, signal_names(file, game)
    if not sections:
        return None
    frequencies = np.array([each for section in sections.values() for each in section.frequencies])
    turns = np.exp(2j * np.pi * np.random.default_rng([seed, 1]).random(len(frequencies)))
    phasors, first = np.zeros((len(names), len(frequencies)), dtype=complex), 0
    for name, section in sections.items():
        key, own = f"simulation.waves.{name}", slice(first, first + len(section.frequencies))
        if name not in names:
            raise InputError(f"{key}: use a state or a disturbance, one of {', '.join(names)}")
        if bool(section.rate_of) == bool(section.frequencies or section.amplitudes):
            raise InputError(f"{key} needs either frequencies and amplitudes, or rate_of")
        if section.rate_of is None:
            sizes = shapes.vector(section.amplitudes, own.stop - first, f"{key}.amplitudes", True)
            phasors[names.index(name), own], first = sizes * turns[own], own.stop
        elif section.rate_of in list(sections)[: list(sections).index(name)]:
            phasors[names.index(name)] = 1j * frequencies * phasors[names.index(section.rate_of)]
        else:
            raise InputError(f"{key}.rate_of must name a wave that stands before it")
    return Waves(frequencies, phasors)
