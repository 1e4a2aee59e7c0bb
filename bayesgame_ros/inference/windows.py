"""Noise-aware estimator, first step: drop spikes, and average short windows of samples.

The policies are regressed on candidate features of the error: e itself and, unless the game is LQ,
each g_iᵀ ∇φ_V and f. Features are averaged after they are evaluated, so a relation that is linear
in them holds for a window's mean as exactly as for each sample.
"""

from typing import NamedTuple

import numpy as np

from bayesgame_ros.game import layout as at
from bayesgame_ros.game.layout import Layout, load_state, run_kernel
from bayesgame_ros.game.model import Game
from bayesgame_ros.inference.method import CHANGED
from bayesgame_ros.inference.motion import LARGEST, NO_DERIVATIVE, NOT_FINITE, Motion, prepare
from bayesgame_ros.numerics import Array, dot, lean

_SPIKE = 6.0  # Noise deviations from the median of five samples.
_NOISE_MEMORY = 5.0  # Seconds.
SECOND_DIFFERENCE = (12 / np.pi) ** 0.5  # The mean |Δ²| of white noise with unit deviation.

_CLOCK = np.dtype(
    [(name, "f8") for name in ("length", "interval", "elapsed", "count", "filled", "seen")]
    + [(name, "f8") for name in ("spikes", "broken", "duration")]
)


class Windows(NamedTuple):
    clock: np.ndarray
    recent: Array
    """The last five points, cut to the error and the outputs."""
    levels: Array
    """Rows: each signal's noise deviation, its recent share of spikes, and for outputs the mean
    square about the policy."""
    current: Array
    """[candidates, outputs] of one sample."""
    total: Array
    """Their sum over the open window."""
    mean: Array
    """Their mean over the window that closed last."""
    policy: Array
    """(outputs, candidates): the current fit, against which the noise is measured."""


def candidates(game: Game, states: Array) -> Array:
    """The candidate features at many states, in the order in which `_evaluate` writes them."""
    if game.is_lq:
        return states
    pushes = [game.input_gradients(role, states).reshape(len(states), -1) for role in game.roles]
    return np.hstack([states, *pushes, game.drift_and_input(states)[0]])


def new_windows(states: int, features: int, outputs: int, length: float) -> Windows:
    clock = np.zeros(1, dtype=_CLOCK)
    clock["length"] = length
    return Windows(
        clock,
        np.zeros((5, states + outputs)),
        np.zeros((3, states + outputs)),
        np.zeros(features + outputs),
        np.zeros(features + outputs),
        np.zeros(features + outputs),
        np.zeros((outputs, features)),
    )


@lean
def observe(layout: Layout, motion: Motion, windows: Windows, dt: float) -> int:
    """Take in one row. The status includes CHANGED when `windows.mean` holds a new window."""
    status = prepare(layout, motion, dt)
    if status == NOT_FINITE:
        return status
    clock = windows.clock[0]
    if not 0 <= dt < max(4 * clock["length"], 5 * clock["interval"]):
        clock["elapsed"] = clock["count"] = clock["filled"] = 0
        clock["broken"] = 1
        windows.total.fill(0.0)
    else:
        clock["elapsed"] += dt
    if 0 < dt < np.inf:
        usual = clock["interval"] if clock["interval"] else dt
        clock["interval"] = 0.95 * usual + 0.05 * min(dt, 5 * usual)
    if status != NO_DERIVATIVE and _admit(windows, motion.point):
        _add(layout, windows)
    if clock["count"] == 0 or clock["elapsed"] < clock["length"] - clock["interval"] / 2:
        return status
    for k in range(len(windows.total)):
        windows.mean[k] = windows.total[k] / clock["count"]
    windows.total.fill(0.0)
    clock["duration"] = max(clock["length"], clock["interval"])
    clock["elapsed"] = clock["count"] = 0
    return status + CHANGED


@lean
def _admit(windows: Windows, point: Array) -> bool:
    """Shift a point in, and judge the one from two samples ago: is it free of spikes?

    A step passes, since it has a majority of the five on its side.
    """
    recent, levels, clock = windows.recent, windows.levels, windows.clock[0]
    for j in range(recent.shape[1]):
        for age in range(4):
            recent[age, j] = recent[age + 1, j]
        recent[4, j] = point[j]
    clock["filled"] += 1
    if clock["filled"] < 5:
        clock["elapsed"] = 0
        return False
    clock["seen"] += 1
    rate, clean = max(1 / clock["seen"], 0.01), True
    for j in range(recent.shape[1]):
        a, b, centre, d, e = recent[0, j], recent[1, j], recent[2, j], recent[3, j], recent[4, j]
        low, high = max(min(a, b), min(d, e)), min(max(a, b), max(d, e))
        distance = max(centre - max(low, high), min(low, high) - centre, 0.0)
        roughness = (
            abs(a - 2 * centre + e) / SECOND_DIFFERENCE
        )  # Interpolation would hide it in b, d.
        if clock["seen"] == 1:  # Differences that a single spike cannot all reach.
            levels[0, j] = min(abs(a - b) + abs(b - centre), abs(centre - d) + abs(d - e))
        spike = distance > _SPIKE * levels[0, j]
        levels[1, j] += 0.05 * (spike - levels[1, j])
        if spike and levels[1, j] > 0.2:  # So many spikes are a new level of noise.
            levels[0, j] = min(distance, max(4 * levels[0, j], distance / 100))
        levels[0, j] += rate * (min(roughness, 4 * levels[0, j]) - levels[0, j])
        clean = clean and not spike
    clock["spikes"] += not clean
    return clean


@lean
def _add(layout: Layout, windows: Windows) -> None:
    n, point, current, clock = layout.states, windows.recent[2], windows.current, windows.clock[0]
    outputs, features = windows.policy.shape
    _evaluate(layout, point, current[:features])
    if not dot(current[:features], current[:features]) < LARGEST**4:
        return
    rate = min(1.0, max(4 / clock["seen"], clock["interval"] / _NOISE_MEMORY))
    for k in range(outputs):
        current[features + k] = point[n + k]
        square = (point[n + k] - dot(windows.policy[k], current)) ** 2
        windows.levels[2, n + k] += rate * (square - windows.levels[2, n + k])
    for k in range(len(current)):
        windows.total[k] += current[k]
    clock["count"] += 1


@lean
def _evaluate(layout: Layout, point: Array, features: Array) -> None:
    n, work = layout.states, layout.work
    features.fill(0.0)
    for j in range(n):
        features[j] = point[j]
    if len(features) == n:
        return
    load_state(layout, point)
    start = n
    for i in range(len(layout.players)):
        player = layout.players[i]
        run_kernel(player[at.GRADIENT_KERNEL], work, player[at.GRADIENT_ROW], n, 1)
        for entry in range(player[at.FIRST_ENTRY], player[at.END_ENTRY]):
            feature, j = layout.entries[entry, 0], layout.entries[entry, 1]
            slope = work[player[at.GRADIENT_ROW] + entry - player[at.FIRST_ENTRY], 0]
            for a in range(player[at.INPUTS]):
                g = work[2 * n + j * layout.inputs + player[at.FIRST_INPUT] + a, 0]
                features[start + a * player[at.VALUES] + feature] += g * slope
        start += player[at.INPUTS] * player[at.VALUES]
    for j in range(n):
        features[start + j] = work[n + j, 0]
