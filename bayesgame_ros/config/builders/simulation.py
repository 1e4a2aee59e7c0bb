"""Builds the trial that a game file simulates: true costs, episodes, noise and waves."""

import numpy as np

from bayesgame_ros.config.builders import shapes
from bayesgame_ros.config.builders.quantities import state_and_disturbance_names
from bayesgame_ros.config.schema import CostSection, GameFile
from bayesgame_ros.errors import InputError
from bayesgame_ros.game.model import Game
from bayesgame_ros.game.player import Cost, Role
from bayesgame_ros.game.sample import consecutive_slices
from bayesgame_ros.game.simulation import Disturbance, Episode, Waves
from bayesgame_ros.numerics import Array

_PHASE_STREAM = 1  # Added to the seed, so that the phases are independent of the noise.


def build_true_costs(file: GameFile, game: Game) -> list[Cost] | None:
    """Return each player's `true_cost`, or None unless all have one."""
    costs = []
    for role in game.roles:
        section = file.players[role.name].true_cost
        if section is not None:
            costs.append(_read_cost(section, role))
    return costs if len(costs) == len(game.roles) else None


def _read_cost(section: CostSection, role: Role) -> Cost:
    key = f"players.{role.name}.true_cost"
    r = shapes.positive_definite(section.R or [[role.player.r00]], role.input_size, f"{key}.R")
    if not role.player.full_r and np.triu(r, 1).any():
        raise InputError(f"{key}.R is not diagonal; set full_r: true for this player")
    q = shapes.vector(section.Q, len(role.names[role.q]), f"{key}.Q")
    return Cost(q=q, r=r)


def build_episodes(file: GameFile, game: Game) -> list[Episode]:
    """Return the episodes in their order."""

    def read_state(values: list[float] | None, key: str) -> Array | None:
        return None if values is None else shapes.vector(values, game.states, key)

    return [
        Episode(
            duration=section.duration,
            reference=read_state(section.reference, f"simulation.episodes[{k}].reference"),
            start=read_state(section.start, f"simulation.episodes[{k}].start"),
            pause=section.pause,
        )
        for k, section in enumerate(file.simulation.episodes)
    ]


def build_noise(file: GameFile, game: Game) -> Disturbance:
    """Return the sensor and motor noise, with one entry per state or input."""

    def read(key: str, size: int) -> Array:
        return shapes.broadcast_vector(getattr(file.simulation, key), size, f"simulation.{key}")

    return Disturbance(
        state_std=read("state_noise", game.states),
        input_std=read("input_noise", game.inputs),
        motor_std=read("motor_noise", game.inputs),
        motor_time=read("motor_noise_time", game.inputs),
    )


def build_waves(file: GameFile, game: Game, seed: int) -> Waves | None:
    """Return the sums of sines, if there are any. Their phases are drawn from the seed."""
    sections = file.simulation.waves
    if not sections:
        return None
    signals = state_and_disturbance_names(file, game)
    frequencies = np.array([each for section in sections.values() for each in section.frequencies])
    columns = consecutive_slices(*(len(section.frequencies) for section in sections.values()))
    random = np.random.default_rng([seed, _PHASE_STREAM])
    unit_phasors = np.exp(2j * np.pi * random.random(len(frequencies)))

    phasors = np.zeros((len(signals), len(frequencies)), dtype=complex)
    earlier: list[str] = []
    for (name, section), own in zip(sections.items(), columns):
        key = f"simulation.waves.{name}"
        if name not in signals:
            raise InputError(f"{key}: use a state or a disturbance, one of {', '.join(signals)}")
        has_sines = bool(section.frequencies or section.amplitudes)
        if has_sines == bool(section.rate_of):
            raise InputError(f"{key} needs either frequencies and amplitudes, or rate_of")
        row = signals.index(name)
        if has_sines:
            count = len(section.frequencies)
            amplitudes = shapes.broadcast_vector(section.amplitudes, count, f"{key}.amplitudes")
            phasors[row, own] = amplitudes * unit_phasors[own]
        elif section.rate_of in earlier:
            phasors[row] = 1j * frequencies * phasors[signals.index(section.rate_of)]
        else:
            raise InputError(f"{key}.rate_of must name a wave that stands before it")
        earlier.append(name)
    return Waves(frequencies=frequencies, phasors=phasors)
