"""Exact steps of an LQ game's closed loop, for LANES draws at once."""

from typing import NamedTuple

import numpy as np

from bayesgame_ros._jit import compiled, lean
from bayesgame_ros.game.compiled.closed_loop import Controls, Stepper
from bayesgame_ros.game.compiled.kernels import LANES
from bayesgame_ros.game.model import Game
from bayesgame_ros.numerics import Array, add_scaled, aligned_zeros, copy_into

_TERMS = 8  # Of the Taylor series, at a norm of at most ½: below single precision.


class LinearLoop(NamedTuple):
    """Empty for a game that is not LQ."""

    a: Array
    b: Array
    push: Array
    """(inputs, states, features): gᵀ ∇V = (push W_V) e."""
    gain: Array
    """This batch's K: (inputs, states, LANES)."""
    matrices: Array
    """This batch's Φ = exp(F h) and Γ = ∫ exp(F t) dt, then scratch: (4, states, states, LANES)."""
    zero: Array


def new_linear_loop(game: Game) -> LinearLoop:
    n, m = (game.states, game.inputs) if game.is_lq else (0, 0)
    a, b = game.matrices if game.matrices and game.is_lq else np.zeros((2, 0, 0))
    push, start = np.zeros((m, n, sum(role.value.stop for role in game.roles))), 0
    for role in game.roles if game.is_lq else ():
        block = game.input_gradients(role, np.eye(n)).transpose(1, 0, 2)
        push[role.inputs, :, start : start + role.value.stop] = block
        start += role.value.stop
    return LinearLoop(
        a, b, push, aligned_zeros(m, n, LANES), aligned_zeros(4, n, n, LANES), aligned_zeros(LANES)
    )


@compiled
def discretise(loop: LinearLoop, controls: Controls, first: int, lanes: int, h: float) -> None:
    """Find K, and Φ and Γ of F = A - B K by scaling and squaring, for draws from `first` on."""
    n, m = loop.b.shape
    gain, phi, gamma = loop.gain, loop.matrices[0], loop.matrices[1]
    closed, product = loop.matrices[2], loop.matrices[3]
    pushed, norms = np.empty(LANES), np.zeros((n, LANES))
    for j in range(n):
        for a in range(m):
            gain[a, j].fill(controls.gain[a, j])
        for b in range(m):
            pushed.fill(0.0)
            for feature in range(loop.push.shape[2]):
                factor = loop.push[b, j, feature]
                if factor != 0:
                    values = controls.values[feature, first:]
                    for s in range(lanes):
                        pushed[s] += factor * values[s]
            for a in range(m):
                scaling = controls.scaling[a, b, first:]
                for s in range(lanes):
                    gain[a, j, s] -= scaling[s] * pushed[s]
        for i in range(n):
            closed[i, j].fill(loop.a[i, j])
            for a in range(m):
                factor = loop.b[i, a]
                for s in range(LANES):
                    closed[i, j, s] -= factor * gain[a, j, s]
            for s in range(LANES):
                norms[i, s] += abs(closed[i, j, s])
    squarings = 0
    for norm in norms.ravel():
        while norm * h > 0.5 and squarings < 40:
            squarings, h = squarings + 1, h / 2
    gamma.fill(0.0)
    _combine(gamma, gamma, 0.0, h)
    for order in range(_TERMS, 1, -1):  # Γ = h (I + F h / 2 (I + F h / 3 (...)))
        _multiply(closed, gamma, product)
        _combine(gamma, product, h / order, h)
    _multiply(closed, gamma, product)
    _combine(phi, product, 1.0, 1.0)
    for _ in range(squarings):  # Γ(2h) = (I + Φ) Γ and Φ(2h) = Φ²
        _combine(closed, phi, 1.0, 1.0)
        _multiply(closed, gamma, product)
        _combine(gamma, product, 1.0, 0.0)
        _multiply(phi, phi, product)
        _combine(phi, product, 1.0, 0.0)


@lean
def linear_inputs(loop: LinearLoop, stepper: Stepper) -> None:
    """u = η - K e."""
    for a in range(len(stepper.inputs)):
        _contract(stepper.inputs[a], stepper.noise[a], -1.0, loop.gain[a], stepper.state)


@lean
def linear_step(loop: LinearLoop, stepper: Stepper, driven: bool) -> None:
    """e = Φ e + Γ (B η + A r - ṙ), with the second term only if the loop is `driven`."""
    n, m = loop.b.shape
    x, before, drive, zero = stepper.state, stepper.trial, stepper.slopes[0], loop.zero
    for j in range(n):
        for s in range(LANES):
            before[j, s] = x[j, s]
    for j in range(n if driven else 0):
        drive[j].fill(0.0)
        if len(stepper.offset):
            add_scaled(drive[j], -1.0, stepper.offset[1, j])
            for i in range(n):
                if loop.a[j, i] != 0:
                    add_scaled(drive[j], loop.a[j, i], stepper.offset[0, i])
        for a in range(m):
            factor = loop.b[j, a]
            for s in range(LANES):
                drive[j, s] += factor * stepper.noise[a, s]
    for i in range(n):
        if driven:
            _contract(stepper.scratch, zero, 1.0, loop.matrices[1, i], drive)
        _contract(x[i], stepper.scratch if driven else zero, 1.0, loop.matrices[0, i], before)


@lean
def _contract(result: Array, start: Array, sign: float, left: Array, right: Array) -> None:
    """result = start + sign Σ_j left[j] right[j]. Four terms at a time spare loads and stores."""
    j = 0
    if len(left) >= 4:
        for s in range(LANES):
            result[s] = start[s] + sign * _four_terms(left, right, 0, s)
        j = 4
    else:
        copy_into(result, start)
    while j + 4 <= len(left):
        for s in range(LANES):
            result[s] += sign * _four_terms(left, right, j, s)
        j += 4
    for k in range(j, len(left)):
        for s in range(LANES):
            result[s] += sign * left[k, s] * right[k, s]


@lean
def _four_terms(left: Array, right: Array, j: int, s: int) -> float:
    first = left[j, s] * right[j, s] + left[j + 1, s] * right[j + 1, s]
    return first + left[j + 2, s] * right[j + 2, s] + left[j + 3, s] * right[j + 3, s]


@lean
def _multiply(left: Array, right: Array, product: Array) -> None:
    n = len(left)
    product.fill(0.0)
    for i in range(n):
        for j in range(n):
            for k in range(0, n - 1, 2):
                for s in range(LANES):
                    pair = left[i, k, s] * right[k, j, s] + left[i, k + 1, s] * right[k + 1, j, s]
                    product[i, j, s] += pair
            for s in range(LANES if n % 2 else 0):
                product[i, j, s] += left[i, n - 1, s] * right[n - 1, j, s]


@lean
def _combine(target: Array, source: Array, scale: float, diagonal: float) -> None:
    """target = scale · source + diagonal · I."""
    for i in range(len(target)):
        for j in range(len(target)):
            shift = diagonal if i == j else 0.0
            for s in range(LANES):
                target[i, j, s] = scale * source[i, j, s] + shift
