"""Runs a simulation episode by episode, and measures it through noisy sensors."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from bayesgame_ros.errors import InputError
from bayesgame_ros.game.closed_loop import new_controls
from bayesgame_ros.game.habits import Habits
from bayesgame_ros.game.model import Game
from bayesgame_ros.game.sample import Sample
from bayesgame_ros.game.simulation.ideal import IdealSimulator
from bayesgame_ros.game.simulation.scenario import Disturbance, Episode, Trajectory, Waves
from bayesgame_ros.game.simulation.with_habits import HabitSimulator
from bayesgame_ros.numerics import NANOSECONDS, Array

# So many samples are simulated at once. The noise is drawn batch by batch, so another size would
# change what each seed gives.
_BATCH = 1000


def simulate(
    game: Game,
    weights: Sequence[Array],
    episodes: Sequence[Episode],
    rate: float = 100.0,
    noise: Disturbance | None = None,
    seed: int = 0,
    habits: Mapping[str, Habits] | None = None,
    waves: Waves | None = None,
) -> Iterator[Sample]:
    """Yield `rate` samples per second of players who act on `weights`, such as an equilibrium's."""
    noise = noise or Disturbance()
    random = np.random.default_rng(seed)
    simulator = _choose_simulator(game, weights, rate, noise, habits or {}, waves)
    index = 0
    for episode in episodes:
        index += round(episode.pause * rate)
        _start_episode(game, simulator, episode)
        end = index + round(episode.duration * rate)
        while index < end:
            count = min(_BATCH, end - index)
            motor_noise = noise.motor_std * random.standard_normal((count, game.inputs))
            trajectory = simulator.run(index / rate, motor_noise)
            _check_finite(trajectory)
            measured = _measure(game, trajectory, noise, random)
            yield from _to_samples(game, measured, index, rate)
            index += count


def _choose_simulator(
    game: Game,
    weights: Sequence[Array],
    rate: float,
    noise: Disturbance,
    habits: Mapping[str, Habits],
    waves: Waves | None,
) -> IdealSimulator | HabitSimulator:
    """Return the more exact simulator if the closed loop is autonomous between two samples."""
    single_draw = [np.reshape(own, (-1, 1)) for own in weights]
    controls, _ = new_controls(game, single_draw, gains={})
    has_habits = not all(own.plain for own in habits.values())
    if has_habits or np.any(noise.motor_time) or waves is not None or game.disturbances:
        return HabitSimulator(game, controls, rate, noise, habits, waves)
    return IdealSimulator(game, controls, rate)


def _start_episode(
    game: Game, simulator: IdealSimulator | HabitSimulator, episode: Episode
) -> None:
    state = simulator.state
    if episode.start is not None:
        state = np.array(episode.start, dtype=float)
    reference = np.zeros(game.states)
    if episode.reference is not None:
        reference = np.array(episode.reference, dtype=float)
    simulator.restart(reference, game.error(state, reference), after_pause=bool(episode.pause))


def _check_finite(trajectory: Trajectory) -> None:
    if not math.isfinite(trajectory.states.sum() + trajectory.derivatives.sum()):
        raise InputError(
            "the simulation diverged; start nearer to the reference, or shorten a delay"
        )


def _measure(
    game: Game, trajectory: Trajectory, noise: Disturbance, random: np.random.Generator
) -> Trajectory:
    """Return the trajectory as the sensors give it: with their noise, and with angles wrapped."""
    states = trajectory.states + noise.state_std * random.standard_normal(trajectory.states.shape)
    inputs = trajectory.inputs + noise.input_std * random.standard_normal(trajectory.inputs.shape)
    return trajectory._replace(states=game.error(states, reference=None), inputs=inputs)


def _to_samples(game: Game, measured: Trajectory, first: int, rate: float) -> Iterator[Sample]:
    """Yield each row as a sample. `first` is the index of the first one on the sampling grid."""
    inputs_by_player = [measured.inputs[:, role.inputs] for role in game.roles]
    for row, inputs in enumerate(zip(*inputs_by_player)):
        yield Sample(
            stamp=round((first + row) * NANOSECONDS / rate),
            state=measured.states[row],
            inputs=inputs,
            reference=measured.references[row],
            derivative=measured.derivatives[row],
            disturbances=measured.disturbances[row] if game.disturbances else None,
        )
