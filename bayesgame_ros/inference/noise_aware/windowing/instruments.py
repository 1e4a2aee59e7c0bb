"""The instrumental variables z, which share the signals with the features ψ, but not their noise.

    z = [1, the reference and the disturbances with their Laguerre filters, the lagged features]

All but the last part are exogenous: they come from outside the loop, so no player's noise reaches
them. The lagged features are ψ and the player's integrals in the window before. They are valid
instruments as long as the players' noise is white.
"""

from typing import NamedTuple

import numpy as np

from bayesgame_ros._jit import lean
from bayesgame_ros.inference.noise_aware.windowing import tuning
from bayesgame_ros.inference.noise_aware.windowing.windows import Signals
from bayesgame_ros.numerics import Array, copy_into


class LaguerreFilters(NamedTuple):
    """A bank of filters that summarises the past of each exogenous signal in a few numbers."""

    stages: Array
    """(references + disturbances, 1 + filters): each signal, and then its filters' outputs."""
    origin: Array
    """(states,): the state at the last gap. The reference is filtered as if it had rested there
    until then, so that a start away from the reference counts as a step."""


def new_laguerre_filters(states: int, disturbances: int) -> LaguerreFilters:
    """Return filters at rest."""
    stages = np.zeros((states + disturbances, 1 + tuning.LAGUERRE_FILTERS))
    return LaguerreFilters(stages=stages, origin=np.zeros(states))


def count_instruments(filters: LaguerreFilters, lagged_features: int) -> int:
    """Return the length of z."""
    return 1 + filters.stages.size + lagged_features


def is_probed(filters: LaguerreFilters, instrument_products: Array) -> bool:
    """Return whether a known disturbance has varied, given the instruments' Σ z zᵀ."""
    signals, stages = filters.stages.shape
    disturbances = 1 + stages * np.arange(len(filters.origin), signals)  # Their places in z.
    windows = instrument_products[0, 0]
    sums = instrument_products[0, disturbances]
    squares = instrument_products[disturbances, disturbances]
    return bool((sums**2 < (1 - tuning.PROBE_VARIANCE_SHARE) * windows * squares).any())


@lean
def filter_exogenous(filters: LaguerreFilters, window: Signals, after_gap: bool) -> None:
    """Pass a window's reference and disturbances through the filters, which restart after a gap."""
    states = len(filters.origin)
    if after_gap:
        filters.stages.fill(0.0)
        for j in range(states):
            filters.origin[j] = window.reference[j] + window.raw_features[j]  # x = r + e
    for j in range(states):
        _step_filter(filters.stages[j], window.reference[j] - filters.origin[j])
    for k in range(len(window.disturbances)):
        _step_filter(filters.stages[states + k], window.disturbances[k])


@lean
def fill_instruments(
    filters: LaguerreFilters, features: Array, integrals: Array, instruments: Array
) -> None:
    """Write z into `instruments`, given the `features` and `integrals` of the window before."""
    signals, stages = filters.stages.shape
    instruments[0] = 1.0
    for j in range(signals):
        first = 1 + j * stages
        copy_into(instruments[first : first + stages], filters.stages[j])
    lagged = instruments[1 + signals * stages :]
    copy_into(lagged[: len(features)], features)
    copy_into(lagged[len(features) :], integrals)


@lean
def _step_filter(stages: Array, value: float) -> None:
    """Advance one signal's filters: a first-order low-pass, and then a chain of all-passes."""
    pole = tuning.LAGUERRE_POLE
    last_input = stages[1]
    stages[0] = value
    stages[1] = pole * stages[1] + (1 - pole) * value
    for k in range(2, len(stages)):
        last_output = stages[k]
        stages[k] = pole * (last_output - stages[k - 1]) + last_input
        last_input = last_output
