"""Tests which of many loops are stable, when each input k follows the law

    u_k(t) = -(K_k e + Ki_k I_k)(t - delay_k),      İ_k = (the error that u_k moves) - I_k / memory.

The test is that of the eigenvalues, with each delay as a Padé filter. That takes a millisecond for
an arm. So the small-gain theorem first clears all loops that lie close to their stable mean.
"""

from functools import cache
from math import comb, factorial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from bayesgame_ros.game.habits import INTEGRAL_MEMORY
from bayesgame_ros.game.kinematics import find_driven_positions
from bayesgame_ros.game.model import Game
from bayesgame_ros.numerics import Array, Mask

_PADE_ORDER = 4  # Its phase is right to 0.005 rad up to a lag of 4 rad; a loop fails before π.
_SHORTEST_DELAY = 1e-5  # Seconds. It stands for none, where other loops of a batch have one.

_SMALL_GAIN = 0.8  # The theorem asks for less than 1. The rest is for peaks between frequencies.
_FREQUENCIES_PER_DECADE = 8
_BEYOND_POLES = 3.0  # The frequencies reach this factor beyond the slowest and the fastest pole.


class Laws(NamedTuple):
    """The feedback laws of all the game's inputs, in each of several loops."""

    gains: Array
    """(loops, inputs, states + inputs): K, and beside it Ki on the diagonal."""
    delays: Array
    """(loops, inputs), in seconds."""

    def take(self, loops: slice | Mask) -> "Laws":
        """Return some of the loops."""
        return Laws(self.gains[loops], self.delays[loops])

    def mean(self) -> "Laws":
        """Return the one loop that has the mean gains and delays."""
        return Laws(self.gains.mean(axis=0)[None], self.delays.mean(axis=0)[None])


class Plant(NamedTuple):
    """ẋ = A x + B u, in which x holds the errors and then an integral for each input."""

    a: Array
    b: Array
    errors: int
    """The number of the errors in x."""

    @classmethod
    def of(cls, game: Game) -> "Plant":
        """Return the plant of a linear-quadratic game."""
        assert game.matrices
        a, b = game.matrices
        augmented = linalg.block_diag(a, -np.eye(game.inputs) / INTEGRAL_MEMORY)
        augmented[game.states :, : game.states] = find_driven_positions(game)
        return cls(augmented, np.vstack([b, np.zeros((game.inputs, game.inputs))]), game.states)


def find_poles(plant: Plant, laws: Laws) -> Array:
    """Return the poles of each loop, which include those of the filters: (loops, poles)."""
    plant, laws = _without_unused_integrals(plant, laws)
    states = len(plant.a)
    acts = laws.gains.any(axis=(0, 2))
    delayed = np.flatnonzero(acts & laws.delays.any(axis=0))
    size = states + _PADE_ORDER * len(delayed)
    filter_a, filter_b, filter_c = _pade_filter()

    loops = np.zeros((len(laws.gains), size, size))
    loops[:, :states, :states] = plant.a - plant.b @ laws.gains  # A filter passes its input on.
    for place, k in enumerate(delayed):
        own = slice(states + _PADE_ORDER * place, states + _PADE_ORDER * (place + 1))
        speed = 1 / np.maximum(laws.delays[:, k, None, None], _SHORTEST_DELAY)
        loops[:, own, own] = speed * filter_a
        loops[:, own, :states] = -speed * filter_b[:, None] * laws.gains[:, None, k]
        loops[:, :states, own] = np.outer(plant.b[:, k], filter_c)
    return np.asarray(np.linalg.eigvals(loops))


def clear_by_small_gain(plant: Plant, laws: Laws) -> Mask:
    """Return the loops that are stable because they differ so little from their mean.

    Let G(jω) be the mean loop's response to the inputs whose laws vary. If that loop is stable, so
    is one with the gains K₀ + ΔK and the delays τ₀ + Δτ, provided that at all frequencies

        ‖ΔK G‖ + max |exp(-jω Δτ) - 1| · ‖K₀ G‖ < 1.
    """
    varies = (laws.gains != laws.gains[0]).any(axis=0).any(axis=1)
    varies |= (laws.delays != laws.delays[0]).any(axis=0)
    (poles,) = find_poles(plant, laws.mean())
    is_mean_stable = poles.real.max() < 0
    if not is_mean_stable or not varies.any():
        return np.full(len(laws.gains), is_mean_stable)

    plant, laws = _without_unused_integrals(plant, laws)
    mean = laws.mean()
    frequencies = _choose_frequencies(poles)
    response = _closed_loop_response(plant, mean, frequencies, varies)
    gain_changes = laws.gains[:, varies] - mean.gains[:, varies]
    delay_changes = np.abs(laws.delays - mean.delays)[:, varies].max(axis=1)

    # The Frobenius norm bounds the spectral one, and ‖ΔK G‖² = ⟨ΔKᵀ ΔK, G Gᴴ⟩ is one product.
    gain_grams = gain_changes.transpose(0, 2, 1) @ gain_changes
    response_grams = (response @ response.conj().transpose(0, 2, 1)).real
    by_gains = np.sqrt(np.abs(np.tensordot(gain_grams, response_grams, axes=([1, 2], [1, 2]))))
    mean_size = np.linalg.norm(mean.gains[0, varies] @ response, ord=2, axis=(1, 2))
    by_delays = np.minimum(np.outer(delay_changes, frequencies), 2) * mean_size
    return np.asarray((by_gains + by_delays).max(axis=1) < _SMALL_GAIN)


def _without_unused_integrals(plant: Plant, laws: Laws) -> tuple[Plant, Laws]:
    """Leave out each integral on which no loop acts. It would only add its own stable pole."""
    kept = np.asarray(laws.gains.any(axis=0).any(axis=0))
    kept[: plant.errors] = True
    smaller = Plant(plant.a[np.ix_(kept, kept)], plant.b[kept], plant.errors)
    return smaller, Laws(laws.gains[:, :, kept], laws.delays)


def _choose_frequencies(poles: Array) -> Array:
    """Return zero, a logarithmic grid that spans the poles, and each resonance, in rad/s."""
    speeds = np.abs(poles)
    lowest = speeds.min() / _BEYOND_POLES
    highest = speeds.max() * _BEYOND_POLES
    count = round(_FREQUENCIES_PER_DECADE * np.log10(highest / lowest))
    resonances = poles.imag[poles.imag > -poles.real]
    return np.concatenate([[0.0], np.geomspace(lowest, highest, count), resonances])


def _closed_loop_response(plant: Plant, law: Laws, frequencies: Array, inputs: Mask) -> Array:
    """Return (jω - A + B exp(-jω τ) K)⁻¹ B for some inputs: (frequencies, states, inputs)."""
    s = 1j * frequencies[:, None, None]
    feedback = (plant.b * np.exp(-s * law.delays)) @ law.gains
    resolvent = s * np.eye(len(plant.a)) - plant.a + feedback
    return np.asarray(np.linalg.solve(resolvent, plant.b[None, :, inputs]))


@cache
def _pade_filter() -> tuple[Array, Array, Array]:
    """Return A, b and c of ż = A z + b u and y = c z + u, which delays u by about one second."""
    order = _PADE_ORDER  # It is even, so that the filter's direct term is +1.
    powers = np.arange(order)
    denominator = np.array([comb(order, k) * factorial(2 * order - k) for k in range(order)])
    denominator = denominator / factorial(order)
    a = np.eye(order, k=1)
    a[-1] = -denominator
    return a, np.eye(order)[-1], ((-1.0) ** powers - 1) * denominator
