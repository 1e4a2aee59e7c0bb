"""Two tests on the innovations, for errors of the model that the moments would average away."""

import math
from typing import NamedTuple

import numpy as np

from bayesgame_ros._jit import compiled, lean
from bayesgame_ros.inference import levels
from bayesgame_ros.numerics import Array, cholesky, records, whiten

_SHORTEST_BLOCK, _WINDOWS_PER_STATE = 20, 5
_FLATTENING = 2.0  # Clipping lowers the linear gain about twice as much as it bends the policy.
_BLOCKS = 30  # The memory of what a block usually shows.


class LagMonitor(NamedTuple):
    """In each block of windows, the innovations are regressed on the error. If the player has
    changed, that explains far more than the block's own noise would, and than earlier blocks did.
    The first test alone would take slow noise for a change, and the second one louder noise."""

    length: int
    critical_now: float
    critical_before: Array
    """Fisher's F for the first test, and for the second by the number of earlier blocks."""
    sums: Array
    """(outputs, states + 1, states + 1): Σ [ψ, innovation]² over the open block."""
    state: np.ndarray
    """For each output: the `windows` in the open block, the `blocks` before it, the mean square
    that is `usual` for a block to explain, and the `error` that was found."""


def new_lag_monitor(outputs: int, states: int) -> LagMonitor:
    length = max(_SHORTEST_BLOCK, _WINDOWS_PER_STATE * states)
    before = levels.variance_ratio(levels.MONITORING, 1, np.arange(1, _BLOCKS + 1))
    return LagMonitor(
        length,
        float(levels.variance_ratio(levels.MONITORING, states, length - states)),
        np.append(np.inf, before),
        np.zeros((outputs, states + 1, states + 1)),
        records("windows blocks usual error", outputs),
    )


@lean
def watch_lag(
    monitor: LagMonitor,
    output: int,
    features: Array,
    innovation: float,
    weight: float,
    tolerated: float,
) -> None:
    """A lag whose mean square is `tolerated` counts as none."""
    sums, n = monitor.sums[output], monitor.sums.shape[1] - 1
    for a in range(n + 1):
        for b in range(a + 1):
            left, right = features[a] if a < n else innovation, features[b] if b < n else innovation
            sums[a, b] += weight * left * right
    monitor.state[output]["windows"] += 1
    if monitor.state[output]["windows"] >= monitor.length:
        _judge_block(monitor, output)
        monitor.state[output]["windows"] = 0
        sums.fill(0.0)
    monitor.state[output]["error"] *= monitor.state[output]["error"] > tolerated


@compiled
def _judge_block(monitor: LagMonitor, output: int) -> None:
    """A finding fades by e with each block, since a quiet block cannot confirm it."""
    sums, state, n = monitor.sums[output], monitor.state[output], monitor.sums.shape[1] - 1
    factor = sums[:n, :n].copy()
    for a in range(n):
        factor[a, a] = factor[a, a] * (1 + 1e-9) + 1e-300
    explained = whiten(factor, sums[n, :n].copy()) if cholesky(factor) else 0.0
    noise = (sums[n, n] - explained) / (monitor.length - n)
    shown = explained / monitor.length
    changed = explained / n > monitor.critical_now * noise
    changed &= shown > monitor.critical_before[int(state["blocks"])] * state["usual"]
    state["error"] = max(state["error"] / math.e, shown if changed else 0.0)
    state["blocks"] = min(state["blocks"] + 1, _BLOCKS)
    # A change must not become usual at once; but noise that has truly grown must, in time.
    counted = min(shown, 2 * state["usual"]) if changed else shown
    state["usual"] += (counted - state["usual"]) / state["blocks"]


@lean
def has_lag(monitor: LagMonitor) -> bool:
    found = False
    for output in range(len(monitor.state)):
        found |= monitor.state[output]["error"] > 0
    return found


def new_curvature_sums(outputs: int) -> Array:
    """With x = [û, û³, innovation] for the predicted input û: Σ x xᵀ, and Σ innovation² x xᵀ."""
    return np.zeros((outputs, 2, 3, 3))


@lean
def watch_curvature(
    sums: Array, predicted: float, innovation: float, weight: float, kept: float
) -> None:
    x = (predicted, predicted**3, innovation)
    for a in range(3):
        for b in range(3):
            sums[0, a, b] = kept * sums[0, a, b] + weight * x[a] * x[b]
            sums[1, a, b] = kept**2 * sums[1, a, b] + (weight * innovation) ** 2 * x[a] * x[b]


@lean
def curvature_bias(sums: Array, colour: float, critical: float) -> float:
    """Ramsey's test with White's variance: whether û³ explains innovations beyond û.

    Gives the squared relative bias of the gains that the significant part of them stands for.
    """
    plain, noisy = sums[0], sums[1]
    slope = plain[1, 0] / (plain[0, 0] + 1e-300)
    explained = (plain[2, 1] - slope * plain[2, 0]) ** 2
    variance = noisy[1, 1] - 2 * slope * noisy[1, 0] + slope**2 * noisy[0, 0]
    cubic = plain[1, 1] - slope * plain[1, 0]
    if not (explained > critical * colour * variance and cubic > 1e-9 * plain[1, 1]):
        return 0.0
    return float(_FLATTENING**2 * (explained - critical * colour * variance) / cubic / plain[0, 0])
