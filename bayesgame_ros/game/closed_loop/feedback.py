"""The right-hand side of the closed loop: the players' feedback laws, and the plant under them."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from bayesgame_ros._jit import lean
from bayesgame_ros.game.compiled.layout import (
    FIRST_INPUT,
    INPUTS,
    SLOPE_KERNEL,
    SLOPE_ROW,
    VALUE_FEATURES,
    Layout,
    run_kernel,
)
from bayesgame_ros.game.model import Game
from bayesgame_ros.game.player import Role
from bayesgame_ros.game.sample import consecutive_slices
from bayesgame_ros.numerics import Array, Mask, copy_into


class Controls(NamedTuple):
    """All players' feedback on the error e, for each draw: u = S gᵀ ∇φ_Vᵀ W_V - K e."""

    values: Array
    """(features, draws): W_V of all players, one after the other."""
    scaling: Array
    """(inputs, inputs, draws): S = -½ R⁻¹, in one diagonal block per player."""
    gain: Array
    """(inputs, states): K, which is zero but for the players whose gain is known."""


def new_controls(
    game: Game, weights: Sequence[Array | None], gains: Mapping[str, Array], draws: int = 1
) -> tuple[Controls, Mask]:
    """Return the feedback laws, and which draws have an R that is not positive definite.

    Each player has `weights` of the shape (weights, draws), or None and an entry in `gains`. The
    argument `draws` counts only if no player has weights.
    """
    draws = max((drawn.shape[1] for drawn in weights if drawn is not None), default=draws)
    value_rows = consecutive_slices(*(role.value.stop for role in game.roles))
    controls = Controls(
        values=np.zeros((value_rows[-1].stop, draws)),
        scaling=np.zeros((game.inputs, game.inputs, draws)),
        gain=np.zeros((game.inputs, game.states)),
    )
    invalid = np.zeros(draws, dtype=bool)
    for role, drawn, rows in zip(game.roles, weights, value_rows):
        if drawn is None:
            controls.gain[role.inputs] = gains[role.name]
        else:
            controls.values[rows] = drawn[role.value]
            _write_r(role, drawn[role.r], controls.scaling[role.inputs, role.inputs])
            _replace_r_by_scaling(controls.scaling, role.inputs.start, role.inputs.stop, invalid)
    return controls, invalid


def _write_r(role: Role, r_weights: Array, block: Array) -> None:
    """Write each draw's R: (weights of R, draws) -> (inputs, inputs, draws)."""
    block[0, 0] = role.player.r00
    for (row, column), entry in zip(role.r_entries[1:], r_weights):
        block[row, column] = entry
        block[column, row] = entry


@lean
def _replace_r_by_scaling(matrices: Array, start: int, stop: int, invalid: Mask) -> None:
    """Overwrite R in the diagonal block from `start` to `stop` with -½ R⁻¹, for each draw.

    The sweep operator, applied to each pivot in turn, leaves -R⁻¹. R is positive definite if all
    pivots are positive, and the other draws are marked as `invalid`.
    """
    draws = matrices.shape[2]
    for p in range(start, stop):
        pivot = matrices[p, p]
        for draw in range(draws):
            invalid[draw] |= not pivot[draw] > 0
            pivot[draw] = -1 / pivot[draw] if pivot[draw] > 0 else 0.0
        for a in range(start, stop):
            for b in range(start, stop):
                if a != p and b != p:
                    for draw in range(draws):
                        product = matrices[a, p, draw] * matrices[p, b, draw]
                        matrices[a, b, draw] += product * pivot[draw]
        for a in range(start, stop):
            if a != p:
                for draw in range(draws):
                    matrices[a, p, draw] *= -pivot[draw]
                    matrices[p, a, draw] = matrices[a, p, draw]
    for a in range(start, stop):
        for b in range(start, stop):
            for draw in range(draws):
                matrices[a, b, draw] /= 2


@lean
def load_value_weights(layout: Layout, values: Array, first: int, lanes: int) -> None:
    """Copy W_V of the draws from `first` on to where the kernels of ∇V read it."""
    start = 0
    for i in range(len(layout.players)):
        row = layout.players[i, SLOPE_ROW]
        count = layout.players[i, VALUE_FEATURES]
        for k in range(count):
            copy_into(layout.work[row + k, :lanes], values[start + k, first:])
        start += count


@lean
def evaluate_inputs(
    layout: Layout,
    controls: Controls,
    first: int,
    lanes: int,
    added: Array,
    scratch: Array,
    inputs: Array,
) -> None:
    """Write u = added - K e + S gᵀ ∇V to `inputs`, which is (inputs, LANES) as `added` is.

    The errors e are the first rows of `layout.work`. This leaves f(e) and g(e) there too.
    """
    n = layout.states
    m = layout.inputs
    work = layout.work
    run_kernel(layout.dynamics, work, n, n, lanes)
    for a in range(m):
        for lane in range(lanes):
            inputs[a, lane] = added[a, lane]
        for j in range(n):
            gain = controls.gain[a, j]
            if gain != 0:
                for lane in range(lanes):
                    inputs[a, lane] -= gain * work[j, lane]

    for i in range(len(layout.players)):
        player = layout.players[i]
        run_kernel(player[SLOPE_KERNEL], work, player[SLOPE_ROW], n, lanes)
        value_gradient = work[player[SLOPE_ROW] + player[VALUE_FEATURES] :]
        start = player[FIRST_INPUT]
        stop = start + player[INPUTS]
        for b in range(start, stop):
            scratch.fill(0.0)  # It gathers entry b of gᵀ ∇V.
            for j in range(n):
                _add_product(scratch, work[2 * n + j * m + b], value_gradient[j], lanes)
            for a in range(start, stop):
                _add_product(inputs[a], controls.scaling[a, b, first:], scratch, lanes)


@lean
def evaluate_error_rate(
    layout: Layout, lanes: int, inputs: Array, reference: Array, failed: Mask, rate: Array
) -> None:
    """Write ė = f(e + r) + g(e + r) u - ṙ to `rate`, after `evaluate_inputs`.

    `reference` is (2, states, LANES) and holds r and ṙ, or is empty if both are zero. A draw that
    has `failed` stands still.
    """
    n = layout.states
    m = layout.inputs
    work = layout.work
    has_reference = len(reference) > 0
    if has_reference:
        for j in range(n):
            for lane in range(lanes):
                work[j, lane] += reference[0, j, lane]
        run_kernel(layout.dynamics, work, n, n, lanes)
    for j in range(n):
        for lane in range(lanes):
            rate[j, lane] = work[n + j, lane]
        if has_reference:
            for lane in range(lanes):
                rate[j, lane] -= reference[1, j, lane]
        for a in range(m):
            _add_product(rate[j], work[2 * n + j * m + a], inputs[a], lanes)
        for lane in range(lanes):
            rate[j, lane] = 0.0 if failed[lane] else rate[j, lane]


@lean
def _add_product(total: Array, left: Array, right: Array, lanes: int) -> None:
    for lane in range(lanes):
        total[lane] += left[lane] * right[lane]
