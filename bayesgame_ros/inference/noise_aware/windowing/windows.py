"""Averages the samples that are free of spikes over short windows of time.

Features are averaged after they are evaluated, so a relation that is linear in them holds for a
window's mean as exactly as for each sample.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesgame_ros._jit import lean
from bayesgame_ros.game.compiled.layout import Layout
from bayesgame_ros.inference.method import CHANGED
from bayesgame_ros.inference.motion import LARGEST, NO_DERIVATIVE, NOT_FINITE, Motion, prepare
from bayesgame_ros.inference.noise_aware.windowing.features import evaluate_candidates
from bayesgame_ros.inference.noise_aware.windowing.spikes import (
    JUDGED,
    SPAN,
    Screen,
    is_clean,
    new_screen,
    shift,
)
from bayesgame_ros.inference.reference import (
    ReferenceTracker,
    new_reference_tracker,
    track_reference,
)
from bayesgame_ros.numerics import Array, add_scaled, copy_into, dot, records

_GAP_WINDOWS, _GAP_SAMPLES = 4, 5  # A pause longer than both is a gap.
_INTERVAL_SAMPLES = 20  # The memory of the usual interval between samples.
_NOISE_MEMORY = 5.0  # Seconds.


class Signals(NamedTuple):
    """The parts of a sample, or of a window's mean."""

    candidates: Array
    outputs: Array
    reference: Array
    glide: Array
    disturbances: Array


class Windows(NamedTuple):
    length: float
    clock: np.ndarray
    """The usual `interval` between samples; the time `elapsed` and the `count` of samples in the
    open window; the mean `period` of windows and how many were `closed`; and whether a gap has
    `broken` their sequence."""
    screen: Screen
    reference: ReferenceTracker
    sample: Array
    """Signals, end to end."""
    total: Array
    """The sum of `sample` over the open window."""
    mean: Array
    """Its mean over the window that closed last."""
    policy: Array
    """(outputs, candidates): the current feedback, without habits."""
    output_variance: Array
    """The mean square of single samples about that."""


def new_windows(
    states: int, candidates: int, outputs: int, disturbances: int, length: float
) -> Windows:
    sample, total, mean = np.zeros((3, candidates + outputs + 2 * states + 1 + disturbances))
    clock = records("interval elapsed count period closed broken")
    clock["period"] = length
    return Windows(
        float(length),
        clock,
        new_screen(states + outputs, 2 * states + 1 + disturbances),
        new_reference_tracker(states),
        sample,
        total,
        mean,
        policy=np.zeros((outputs, candidates)),
        output_variance=np.zeros(outputs),
    )


def last_window(windows: Windows) -> Signals:
    """Views of `windows.mean`."""
    (outputs, candidates), states = windows.policy.shape, len(windows.reference.position)
    return Signals(*np.split(windows.mean, np.cumsum([candidates, outputs, states, states + 1])))


@lean
def observe(layout: Layout, motion: Motion, windows: Windows, dt: float) -> int:
    """Take in one row. The status includes CHANGED when `windows.mean` holds a new window."""
    status = prepare(layout, motion, dt)
    if status == NOT_FINITE:
        return status
    n, clock = layout.states, windows.clock[0]
    unbroken = _advance(windows, dt)
    track_reference(
        windows.reference, motion.row[n : 2 * n], motion.angles, dt if unbroken else math.inf
    )
    if status != NO_DERIVATIVE:
        _enqueue(layout, motion, windows)
        if windows.screen.counts[0]["filled"] < SPAN:
            clock["elapsed"] = 0
        elif is_clean(windows.screen):
            _add(layout, windows, motion.settings[0]["differenced"])
    if clock["count"] == 0 or clock["elapsed"] < windows.length - clock["interval"] / 2:
        return status
    _close(windows)
    return status + CHANGED


@lean
def _advance(windows: Windows, dt: float) -> bool:
    """Move the clock on. After a gap, begin anew and return False."""
    clock = windows.clock[0]
    unbroken = 0 <= dt < max(_GAP_WINDOWS * windows.length, _GAP_SAMPLES * clock["interval"])
    if unbroken:
        clock["elapsed"] += dt
    else:
        clock["elapsed"] = clock["count"] = windows.screen.counts[0]["filled"] = 0
        clock["broken"] = 1
        windows.total.fill(0.0)
    if 0 < dt < math.inf:
        usual = clock["interval"] if clock["interval"] else dt
        clock["interval"] = usual + (min(dt, _GAP_SAMPLES * usual) - usual) / _INTERVAL_SAMPLES
    return bool(unbroken)


@lean
def _enqueue(layout: Layout, motion: Motion, windows: Windows) -> None:
    """Pass [e, outputs, r, its glide, w] to the screen."""
    shift(windows.screen)
    n, screened, row = layout.states, len(windows.screen.noise_std), windows.screen.recent[-1]
    copy_into(row[:screened], motion.point)
    copy_into(row[screened : screened + n], windows.reference.position)
    copy_into(row[screened + n : screened + 2 * n + 1], windows.reference.increment)
    copy_into(row[screened + 2 * n + 1 :], motion.row[3 * n + layout.inputs :])


@lean
def _add(layout: Layout, windows: Windows, mid_interval: bool) -> None:
    """Add the sample that the screen has just passed to the open window."""
    n, sample, recent = layout.states, windows.sample, windows.screen.recent
    outputs, candidates = windows.policy.shape
    evaluate_candidates(layout, recent[JUDGED], sample[:candidates])
    if not dot(sample[:candidates], sample) < LARGEST**4:
        return
    copy_into(sample[candidates:], recent[JUDGED, n:])
    if not mid_interval:  # The glides belong to the intervals before and after the sample.
        glide, following = sample[candidates + outputs + n :], recent[JUDGED + 1, 2 * n + outputs :]
        for j in range(n + 1):
            glide[j] = (glide[j] + following[j]) / 2
    add_scaled(windows.total, 1.0, sample)
    windows.clock[0]["count"] += 1
    _learn_output_variance(windows)


@lean
def _learn_output_variance(windows: Windows) -> None:
    """At first it remembers only the last quarter of the samples, while the policy settles."""
    sample, variance, seen = windows.sample, windows.output_variance, windows.screen.counts[0]
    rate = min(1.0, max(4 / seen["judged"], windows.clock[0]["interval"] / _NOISE_MEMORY))
    for k in range(len(variance)):
        miss = sample[windows.policy.shape[1] + k] - dot(windows.policy[k], sample)
        variance[k] += rate * (miss**2 - variance[k])


@lean
def _close(windows: Windows) -> None:
    """What a window runs over is taken from the next, so that windows keep a steady beat."""
    clock = windows.clock[0]
    for k in range(len(windows.total)):
        windows.mean[k] = windows.total[k] / clock["count"]
    windows.total.fill(0.0)
    beat = max(windows.length, clock["interval"])
    clock["closed"] += 1
    clock["period"] += (beat - clock["period"]) / clock["closed"]
    overrun = clock["elapsed"] - beat
    clock["elapsed"] = overrun if abs(overrun) < min(clock["interval"], windows.length) else 0.0
    clock["count"] = 0
