"""Turns a run of samples into arrays."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayesgame_ros.game.model import Game
from bayesgame_ros.game.sample import Sample
from bayesgame_ros.numerics import Array

MOST_WAITING_SAMPLES = 256
"""Samples are taken in together, which is far quicker than one by one. At most so many wait."""


class SampleArrays(NamedTuple):
    """Each array has one row per sample."""

    errors: Array
    """The tracking errors, which are the states less the references."""
    inputs: Array
    """An input without a sensor is NaN."""
    references: Array


def stack_samples(game: Game, samples: Sequence[Sample]) -> SampleArrays:
    """Return the signals of the samples, which must all have the same sensors."""
    origin = np.zeros(game.states)
    references = np.array(
        [origin if sample.reference is None else sample.reference for sample in samples],
        dtype=float,
    )
    states = np.array([sample.state for sample in samples])
    inputs = np.full((len(samples), game.inputs), np.nan)
    for player, role in enumerate(game.roles):
        if samples[0].inputs[player] is not None:
            inputs[:, role.inputs] = [sample.inputs[player] for sample in samples]
    return SampleArrays(errors=game.error(states, references), inputs=inputs, references=references)


def stack_disturbances(game: Game, samples: Sequence[Sample]) -> Array:
    """Return the disturbances of the samples, or zeros if they carry none: (samples, size)."""
    disturbances = np.zeros((len(samples), game.disturbance_size))
    if game.disturbance_size and samples[0].disturbances is not None:
        disturbances[:] = [sample.disturbances for sample in samples]
    return disturbances
