"""The last few windows, and the instruments that are made from all before them."""

import math
from typing import NamedTuple

import numpy as np

from bayesgame_ros._jit import compiled, lean
from bayesgame_ros.game.compiled.layout import Layout, find_need
from bayesgame_ros.inference.noise_aware.windowing.windows import Signals
from bayesgame_ros.numerics import Array, add_scaled, copy_into, dot, records

LAGS = 3
"""The filter that whitens slow noise spans so many windows."""

_FILTERS = 6
_POLE = math.exp(-1 / 2)  # A time constant of two windows. Together the filters reach back twenty.


class Past(NamedTuple):
    """Each array of windows has the newest first."""

    features: Array
    """(windows, features): ψ."""
    outputs: Array
    need: Array
    """Both are (LAGS, outputs)."""
    origin: Array
    """The state at the last gap. The reference is filtered as if it had rested there until then,
    so that a start away from the reference counts as a step."""
    filtered: Array
    """(references + disturbances, 1 + filters): each signal, and its Laguerre filters."""
    since_gap: np.ndarray
    """How many `windows` have closed, and whether a moving reference or a disturbance has `driven`
    the system in that time."""


def new_past(window: Signals, depth: int, features: int) -> Past:
    states, outputs = len(window.reference), len(window.outputs)
    return Past(
        np.zeros((depth, features)),
        np.zeros((LAGS, outputs)),
        np.zeros((LAGS, outputs)),
        np.zeros(states),
        np.zeros((states + len(window.disturbances), 1 + _FILTERS)),
        records("windows driven"),
    )


def count_instruments(past: Past) -> int:
    return 1 + past.filtered.size + past.features.shape[1]


def is_probed(past: Past, squares: Array) -> bool:
    """Whether a known disturbance has varied, by the instruments' Σ z zᵀ."""
    first = 1 + len(past.origin) * past.filtered.shape[1]
    signals = np.arange(first, 1 + past.filtered.size, past.filtered.shape[1])
    return bool((squares[0, signals] ** 2 < 0.99 * squares[0, 0] * squares[signals, signals]).any())


@compiled
def remember(
    layout: Layout, on_state: bool, projection: Array, mean: Signals, clock: np.ndarray, past: Past
) -> None:
    """Take in the window that has just closed. What came before a gap is taken to equal it."""
    n, since_gap = layout.states, past.since_gap[0]
    _age(past.features)
    _age(past.outputs)
    _age(past.need)
    for a in range(len(projection)):
        past.features[0, a] = dot(projection[a], mean.candidates)
    copy_into(past.outputs[0], mean.outputs)
    place, rate = mean.reference if on_state else np.zeros(n), np.zeros(n)
    add_scaled(rate, 1 / mean.glide[n] if mean.glide[n] else 0.0, mean.glide)
    find_need(layout, place, rate, past.need[0])
    if clock[0]["broken"]:
        clock[0]["broken"] = since_gap["windows"] = since_gap["driven"] = 0
        _hold(past.features)
        _hold(past.outputs)
        _hold(past.need)
        past.filtered.fill(0.0)
        for j in range(n):
            past.origin[j] = mean.reference[j] + mean.candidates[j]
    since_gap["windows"] += 1
    if dot(rate, rate) + dot(mean.disturbances, mean.disturbances) > 0:
        since_gap["driven"] = 1
    for j in range(n):
        _filter(past.filtered[j], mean.reference[j] - past.origin[j])
    for k in range(len(mean.disturbances)):
        _filter(past.filtered[n + k], mean.disturbances[k])


@lean
def fill_instruments(past: Past, instruments: Array) -> None:
    """[1, filtered reference and disturbances, the features of the window before]."""
    signals, width = past.filtered.shape
    instruments[0] = 1.0
    for j in range(signals):
        copy_into(instruments[1 + j * width : 1 + (j + 1) * width], past.filtered[j])
    copy_into(instruments[1 + signals * width :], past.features[1])


@lean
def _age(windows: Array) -> None:
    for age in range(len(windows) - 1, 0, -1):
        copy_into(windows[age], windows[age - 1])


@lean
def _hold(windows: Array) -> None:
    for age in range(1, len(windows)):
        copy_into(windows[age], windows[0])


@lean
def _filter(stages: Array, value: float) -> None:
    """A low-pass, then a chain of all-passes."""
    before = stages[1]
    stages[0], stages[1] = value, _POLE * before + (1 - _POLE) * value
    for k in range(2, len(stages)):
        stages[k], before = _POLE * (stages[k] - stages[k - 1]) + before, stages[k]
