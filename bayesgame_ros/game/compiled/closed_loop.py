"""The closed loop of many draws of the weights at once. Draws lie along the last axis."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from bayesgame_ros._jit import compiled, lean
from bayesgame_ros.game.compiled import layout as at
from bayesgame_ros.game.compiled.kernels import LANES
from bayesgame_ros.game.compiled.layout import Layout, run_kernel
from bayesgame_ros.game.model import Game
from bayesgame_ros.numerics import Array, Mask, copy_into


class Controls(NamedTuple):
    """u = S gᵀ ∇φᵀ W_V - K e."""

    values: Array
    """W_V of all players, one after the other: (features, draws)."""
    scaling: Array
    """S = -½ R⁻¹, in one block per player: (inputs, inputs, draws)."""
    gain: Array
    """K, for the players whose gain is known: (inputs, states)."""


class Stepper(NamedTuple):
    """The integrator's state for one batch of LANES draws."""

    state: Array
    trial: Array
    slopes: Array
    inputs: Array
    noise: Array
    scratch: Array
    errors: Array
    offset: Array
    """(2, states, LANES): what is added to the error before f and g drive the plant, and what is
    taken from the error's rate: the reference and its velocity. Empty if both are zero."""
    steps: Array
    """The next step, the longest, the shortest, and the tolerance."""
    peak: Array
    """The largest size of each state so far, which the tolerance is relative to."""


def new_controls(
    game: Game, weights: Sequence[Array | None], gains: Mapping[str, Array], draws: int = 1
) -> tuple[Controls, Mask]:
    """Controls from each player's (weights, draws), and which draws have an R that is not valid."""
    draws = max((each.shape[1] for each in weights if each is not None), default=draws)
    values = np.zeros((sum(role.value.stop for role in game.roles), draws))
    scaling = np.zeros((game.inputs, game.inputs, draws))
    gain, invalid = np.zeros((game.inputs, game.states)), np.zeros(draws, dtype=bool)
    start = 0
    for role, drawn in zip(game.roles, weights):
        if drawn is None:
            gain[role.inputs] = gains[role.name]
        else:
            values[start : start + role.value.stop] = drawn[role.value]
            block = scaling[role.inputs, role.inputs]
            block[0, 0] = role.player.r00
            for (a, b), entry in zip(role.r_entries[1:], drawn[role.r]):
                block[a, b] = block[b, a] = entry
            _invert(scaling, role.inputs.start, role.inputs.stop, invalid)
        start += role.value.stop
    return Controls(values, scaling, gain), invalid


@lean
def _invert(matrices: Array, start: int, stop: int, invalid: Mask) -> None:
    """R -> -½ R⁻¹ in a diagonal block, by sweeps. R is positive definite if all pivots are > 0."""
    draws = matrices.shape[2]
    for p in range(start, stop):
        pivot = matrices[p, p]
        for s in range(draws):
            invalid[s] |= not pivot[s] > 0
            pivot[s] = -1 / pivot[s] if pivot[s] > 0 else 0.0
        for a in range(start, stop):
            for b in range(start, stop):
                if a != p and b != p:
                    for s in range(draws):
                        matrices[a, b, s] += matrices[a, p, s] * matrices[p, b, s] * pivot[s]
        for a in range(start, stop):
            if a != p:
                for s in range(draws):
                    matrices[a, p, s] *= -pivot[s]
                    matrices[p, a, s] = matrices[a, p, s]
    for a in range(start, stop):
        for b in range(start, stop):
            for s in range(draws):
                matrices[a, b, s] /= 2


@compiled
def new_stepper(
    layout: Layout, offset: Array, longest: float, shortest: float, tolerance: float
) -> Stepper:
    n, m, steps = layout.states, layout.inputs, np.empty(4)
    steps[0], steps[1], steps[2], steps[3] = longest, longest, shortest, tolerance
    offsets = np.empty((len(offset), n, LANES))
    for row in range(len(offset)):
        for j in range(n):
            offsets[row, j].fill(offset[row, j])
    return Stepper(
        np.zeros((n, LANES)),
        np.zeros((n, LANES)),
        np.zeros((5, n, LANES)),
        np.zeros((m, LANES)),
        np.zeros((m, LANES)),
        np.zeros(LANES),
        np.zeros(LANES),
        offsets,
        steps,
        np.zeros((n, LANES)),
    )


@lean
def integrate(
    layout: Layout,
    controls: Controls,
    stepper: Stepper,
    first: int,
    lanes: int,
    duration: float,
    restart: bool,
    failed: Mask,
) -> None:
    """Advance draws first..first+lanes by classical Runge-Kutta steps under error control.

    The slope at a step's end starts the next step, and h (k4 - k5) / 6 estimates its error. A draw
    that even the shortest step cannot follow has `failed`, and is parked at the origin. `restart`
    says that the draws, the state or the noise were changed since the last call.
    """
    n, x, trial, k, steps = (
        layout.states,
        stepper.state,
        stepper.trial,
        stepper.slopes,
        stepper.steps,
    )
    work, errors = layout.work, stepper.errors
    if restart:
        _load_weights(layout, controls, first, lanes)
    while restart or duration > 0:
        if restart:
            _stage(work, x, k[0], 0.0, lanes)
            _slope(layout, controls, stepper, first, lanes, failed, k[0])
            restart = False
            continue
        h = duration / np.ceil(duration / steps[0] - 1e-9)
        for stage in range(1, 4):
            _stage(work, x, k[stage - 1], h if stage == 3 else h / 2, lanes)
            _slope(layout, controls, stepper, first, lanes, failed, k[stage])
        for j in range(n):
            for s in range(lanes):
                mean = (k[0, j, s] + 2 * (k[1, j, s] + k[2, j, s]) + k[3, j, s]) * (1 / 6)
                work[j, s] = trial[j, s] = x[j, s] + h * mean
        _slope(layout, controls, stepper, first, lanes, failed, k[4])
        worst = _find_errors(stepper, h, lanes, errors)
        growth = min(2.0, max(0.2, 0.9 / np.sqrt(np.sqrt(worst))))
        steps[0] = min(steps[1], max(steps[2], h * growth))
        if worst <= 1:
            for j in range(n):
                for s in range(lanes):
                    x[j, s], k[0, j, s] = trial[j, s], k[4, j, s]
            duration = duration - h if duration > h * (1 + 1e-9) else 0.0
        elif h <= steps[2] * (1 + 1e-6):
            for s in range(lanes):
                if errors[s] > 1:
                    failed[s] = restart = True
                    for j in range(n):
                        x[j, s] = 0.0


@lean
def _load_weights(layout: Layout, controls: Controls, first: int, lanes: int) -> None:
    start = 0
    for i in range(len(layout.players)):
        row, count = layout.players[i, at.SLOPE_ROW], layout.players[i, at.VALUES]
        for k in range(count):
            copy_into(layout.work[row + k, :lanes], controls.values[start + k, first:])
        start += count


@lean
def _stage(work: Array, x: Array, slope: Array, h: float, lanes: int) -> None:
    for j in range(len(x)):
        for s in range(lanes):
            work[j, s] = x[j, s] + h * slope[j, s] if h else x[j, s]


@lean
def _find_errors(stepper: Stepper, h: float, lanes: int, errors: Array) -> float:
    """Each draw's error in units of the tolerance, with NaN as infinity; and the largest."""
    k, x, peak, unit = stepper.slopes, stepper.state, stepper.peak, h / (6 * stepper.steps[3])
    errors.fill(0.0)
    for j in range(len(x)):
        for s in range(lanes):
            peak[j, s] = max(peak[j, s], abs(x[j, s]))
            size = peak[j, s] + abs(stepper.trial[j, s]) + 1e-12
            error = abs(k[3, j, s] - k[4, j, s]) * unit / size
            errors[s] = max(errors[s], error if error < np.inf else np.inf)
    worst = 1e-12
    for s in range(lanes):
        worst = max(worst, errors[s])
    return worst


@lean
def _slope(
    layout: Layout,
    controls: Controls,
    stepper: Stepper,
    first: int,
    lanes: int,
    failed: Mask,
    slope: Array,
) -> None:
    """u and ẋ = f + g u at the errors in the first rows of `layout.work`."""
    n, m, work, u, scratch = (
        layout.states,
        layout.inputs,
        layout.work,
        stepper.inputs,
        stepper.scratch,
    )
    run_kernel(layout.dynamics, work, n, n, lanes)
    for a in range(m):
        for s in range(lanes):
            u[a, s] = stepper.noise[a, s]
        for j in range(n):
            gain = controls.gain[a, j]
            if gain != 0:
                for s in range(lanes):
                    u[a, s] -= gain * work[j, s]
    for i in range(len(layout.players)):
        player = layout.players[i]
        run_kernel(player[at.SLOPE_KERNEL], work, player[at.SLOPE_ROW], n, lanes)
        gradient = work[player[at.SLOPE_ROW] + player[at.VALUES] :]
        low, high = player[at.FIRST_INPUT], player[at.FIRST_INPUT] + player[at.INPUTS]
        for b in range(low, high):  # gᵀ ∇V, then u
            scratch.fill(0.0)
            for j in range(n):
                _add_product(scratch, work[2 * n + j * m + b], gradient[j], lanes)
            for a in range(low, high):
                _add_product(u[a], controls.scaling[a, b, first:], scratch, lanes)
    if len(stepper.offset):
        for j in range(n):
            for s in range(lanes):
                work[j, s] += stepper.offset[0, j, s]
        run_kernel(layout.dynamics, work, n, n, lanes)
    for j in range(n):
        for s in range(lanes):
            slope[j, s] = work[n + j, s]
        for s in range(lanes if len(stepper.offset) else 0):
            slope[j, s] -= stepper.offset[1, j, s]
        for a in range(m):
            _add_product(slope[j], work[2 * n + j * m + a], u[a], lanes)
        for s in range(lanes):
            slope[j, s] = 0.0 if failed[s] else slope[j, s]


@lean
def _add_product(total: Array, left: Array, right: Array, lanes: int) -> None:
    for s in range(lanes):
        total[s] += left[s] * right[s]
