"""A game as flat arrays, and the compiled functions that read them."""

from typing import NamedTuple

import numpy as np

from bayesgame_ros._jit import compiled, lean
from bayesgame_ros._jit.intrinsics import call_kernel
from bayesgame_ros.game.compiled.kernels import LANES
from bayesgame_ros.numerics import Array, Indices, cholesky, solve

# Columns of Layout.players.
VALUES, COSTS, WEIGHTS, INPUTS, FIRST_INPUT, FIRST_ENTRY, END_ENTRY, FULL_R = range(8)
GRADIENT_KERNEL, GRADIENT_ROW, COST_KERNEL, COST_ROW, SLOPE_KERNEL, SLOPE_ROW = range(8, 14)


class Layout(NamedTuple):
    """`work` is scratch space, so each thread needs a Layout of its own.

    With n states and M inputs, rows 0..n of `work` hold x, rows n..2n hold f, and row
    2n + jM + l holds g[j, l]. Each further kernel has a section, which starts with a copy of x.
    """

    states: int
    inputs: int
    dynamics: int
    """The address of the kernel for f and g."""
    players: Indices
    entries: Indices
    """(feature, state) of each ∂φ/∂x that is not zero, player after player."""
    work: Array


class DisturbanceLayout(NamedTuple):
    """The kernel writes the rows of the disturbances' g after the state in `work`."""

    size: int
    kernel: int
    work: Array


@lean
def run_kernel(address: int, work: Array, row: int, states: int, lanes: int) -> None:
    """Run a kernel on the states in the first rows; its results start at `row`."""
    if row > states:
        for j in range(states):
            for lane in range(lanes):
                work[row - states + j, lane] = work[j, lane]
    call_kernel(address, work.ctypes.data + np.uintp(8 * LANES * (row - states)), lanes)


@compiled
def evaluate(address: int, states: Array, outputs: int) -> Array:
    """A kernel's results at each of the states: (count, n) -> (count, outputs)."""
    count, n = states.shape
    work = np.empty((n + outputs, LANES))
    results = np.empty((count, outputs))
    for first in range(0, count, LANES):
        lanes = min(LANES, count - first)
        for lane in range(lanes):
            for j in range(n):
                work[j, lane] = states[first + lane, j]
        run_kernel(address, work, n, n, lanes)
        for lane in range(lanes):
            for k in range(outputs):
                results[first + lane, k] = work[n + k, lane]
    return results


@lean
def load_state(layout: Layout, state: Array) -> None:
    """Put one state into the first lane, and evaluate f and g there."""
    for j in range(layout.states):
        layout.work[j, 0] = state[j]
    run_kernel(layout.dynamics, layout.work, layout.states, layout.states, 1)


@lean
def model_derivative(work: Array, states: int, inputs: Array, j: int) -> float:
    """Entry j of f + g u at the loaded state."""
    total = work[states + j, 0]
    for k in range(len(inputs)):
        total += work[2 * states + j * len(inputs) + k, 0] * inputs[k]
    return float(total)


@lean
def add_disturbances(
    layout: DisturbanceLayout, state: Array, values: Array, sign: float, derivative: Array
) -> None:
    """Add ± g(x) w to a derivative."""
    if not layout.size:
        return
    n = len(derivative)
    for j in range(n):
        layout.work[j, 0] = state[j]
    run_kernel(layout.kernel, layout.work, n, n, 1)
    for j in range(n):
        for k in range(layout.size):
            derivative[j] += sign * layout.work[n + j * layout.size + k, 0] * values[k]


@lean
def explain(layout: Layout, inputs: Indices, motion: Array, scratch: Array) -> bool:
    """The least-squares u of g u = motion at the loaded state, over these columns of g.

    `scratch` is (inputs + 1, inputs), and u is left in its last row. False if u is not unique.
    """
    n, count = layout.states, len(inputs)
    normal, solution = scratch[:count], scratch[count]
    scratch.fill(0.0)
    for j in range(n):
        g = layout.work[2 * n + j * layout.inputs :, 0]
        for a in range(count):
            solution[a] += g[inputs[a]] * motion[j]
            for b in range(count):
                normal[a, b] += g[inputs[a]] * g[inputs[b]]
    if not cholesky(normal):
        return False
    solve(normal, solution)
    return True


@compiled
def find_need(layout: Layout, place: Array, rate: Array, need: Array) -> None:
    """For each player, the inputs with which it alone would follow a reference at this rate.

    `place` is where f and g are taken: the reference, or zero if they act on the error.
    """
    n = layout.states
    load_state(layout, place)
    motion = np.empty(n)
    for j in range(n):
        motion[j] = rate[j] - layout.work[n + j, 0]
    for player in layout.players:
        first, count = player[FIRST_INPUT], player[INPUTS]
        scratch = np.empty((count + 1, count))
        unique = explain(layout, np.arange(first, first + count), motion, scratch)
        for a in range(count):
            need[first + a] = scratch[count, a] if unique and abs(scratch[count, a]) < 1e30 else 0.0
