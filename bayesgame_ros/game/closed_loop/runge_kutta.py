"""Integrates the closed loop by the classical Runge-Kutta method, with control of the step size.

    k1 = F(e),   k2 = F(e + h k1 / 2),   k3 = F(e + h k2 / 2),   k4 = F(e + h k3),
    e' = e + h (k1 + 2 k2 + 2 k3 + k4) / 6,   k5 = F(e').

The slope k5 is the next step's k1, and h (k4 - k5) / 6 estimates the step's local error at no extra
cost. All draws of a batch share one step size.
"""

from typing import NamedTuple

import numpy as np

from bayesgame_ros._jit import compiled, lean
from bayesgame_ros.game.closed_loop.feedback import (
    Controls,
    evaluate_error_rate,
    evaluate_inputs,
    load_value_weights,
)
from bayesgame_ros.game.compiled.kernels import LANES
from bayesgame_ros.game.compiled.layout import Layout
from bayesgame_ros.numerics import Array, Mask

# The usual controller of the step size: it aims a little below the tolerance, and distrusts large
# changes, since the estimate of the error holds only for steps like the last.
_SAFETY_FACTOR = 0.9
_LARGEST_GROWTH = 2.0
_SMALLEST_GROWTH = 0.2

_TIME_ROUNDING = 1e-9  # A share of a step that is this small is left over by rounding alone.
_AT_SHORTEST_STEP = 1 + 1e-6  # A step up to this multiple of the shortest cannot be cut further.
_TINY = 1e-12  # It keeps a state or an error of zero from being divided by.


class Stepper(NamedTuple):
    """The integrator's state for one batch of LANES draws."""

    state: Array
    """(states, LANES): the tracking error e."""
    trial: Array
    """(states, LANES): the end e' of the step that is being tried."""
    slopes: Array
    """(5, states, LANES): k1 to k5. Between two steps, the first is ė at `state`."""
    inputs: Array
    """(inputs, LANES): u at `state`, with `held_input` included."""
    held_input: Array
    """(inputs, LANES): what the caller adds to the feedback, such as motor noise and habits."""
    scratch: Array
    """(LANES,)."""
    local_errors: Array
    """(LANES,): each draw's error in the last step, in units of the tolerance."""
    reference_motion: Array
    """(2, states, LANES): what is added to the error before f and g drive the plant, and what is
    taken from the error's rate: the reference and its velocity. Empty if both are zero."""
    peak: Array
    """(states, LANES): each state's largest size so far, which the tolerance is relative to."""
    next_step: Array
    """(1,): the step in seconds that the controller proposes."""
    longest_step: float
    shortest_step: float
    tolerance: float


@compiled
def new_stepper(
    layout: Layout, offset: Array, longest: float, shortest: float, tolerance: float
) -> Stepper:
    """Return a stepper at the origin. `offset` is (2, states) or empty, and serves all lanes."""
    n = layout.states
    m = layout.inputs
    offset_by_lane = np.empty((len(offset), n, LANES))
    for row in range(len(offset)):
        for j in range(n):
            offset_by_lane[row, j].fill(offset[row, j])
    next_step = np.empty(1)
    next_step[0] = longest
    return Stepper(
        state=np.zeros((n, LANES)),
        trial=np.zeros((n, LANES)),
        slopes=np.zeros((5, n, LANES)),
        inputs=np.zeros((m, LANES)),
        held_input=np.zeros((m, LANES)),
        scratch=np.zeros(LANES),
        local_errors=np.zeros(LANES),
        reference_motion=offset_by_lane,
        peak=np.zeros((n, LANES)),
        next_step=next_step,
        longest_step=float(longest),
        shortest_step=float(shortest),
        tolerance=float(tolerance),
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
    """Advance `lanes` draws, from the draw `first` on, by `duration` seconds.

    `restart` says that the draws, the state or the noise were changed since the last call, so that
    k1 must be evaluated anew. With no duration, that is all that happens. A draw that even the
    shortest step cannot follow is marked as `failed`, and is parked at the origin.
    """
    state = stepper.state
    slopes = stepper.slopes
    if restart:
        load_value_weights(layout, controls.values, first, lanes)
    while restart or duration > 0:
        if restart:
            _load_stage(layout.work, state, slopes[0], 0.0, lanes)
            _evaluate_slope(layout, controls, stepper, first, lanes, failed, slopes[0])
            restart = False
            continue

        # The rest of the duration is cut into equal steps, so that no tiny one is left at its end.
        h = duration / np.ceil(duration / stepper.next_step[0] - _TIME_ROUNDING)
        for stage in range(1, 4):
            advance = h if stage == 3 else h / 2
            _load_stage(layout.work, state, slopes[stage - 1], advance, lanes)
            _evaluate_slope(layout, controls, stepper, first, lanes, failed, slopes[stage])
        _load_trial(layout.work, state, slopes, h, lanes, stepper.trial)
        _evaluate_slope(layout, controls, stepper, first, lanes, failed, slopes[4])

        worst_error = _estimate_local_errors(stepper, h, lanes)
        growth = _SAFETY_FACTOR / np.sqrt(np.sqrt(worst_error))  # The estimate goes with h⁴.
        growth = min(_LARGEST_GROWTH, max(_SMALLEST_GROWTH, growth))
        stepper.next_step[0] = min(stepper.longest_step, max(stepper.shortest_step, h * growth))

        if worst_error <= 1:
            _accept_step(state, stepper.trial, slopes, lanes)
            duration = duration - h if duration > h * (1 + _TIME_ROUNDING) else 0.0
        elif h <= stepper.shortest_step * _AT_SHORTEST_STEP:
            _park_failed_draws(state, stepper.local_errors, lanes, failed)
            restart = True


@lean
def _evaluate_slope(
    layout: Layout,
    controls: Controls,
    stepper: Stepper,
    first: int,
    lanes: int,
    failed: Mask,
    slope: Array,
) -> None:
    """Write F(e) to `slope`, at the errors e in the first rows of `layout.work`."""
    evaluate_inputs(
        layout, controls, first, lanes, stepper.held_input, stepper.scratch, stepper.inputs
    )
    evaluate_error_rate(layout, lanes, stepper.inputs, stepper.reference_motion, failed, slope)


@lean
def _load_stage(work: Array, state: Array, slope: Array, advance: float, lanes: int) -> None:
    """Write e + advance · slope to `work`. With no advance, a stale slope may even be NaN."""
    for j in range(len(state)):
        for lane in range(lanes):
            work[j, lane] = state[j, lane] + advance * slope[j, lane] if advance else state[j, lane]


@lean
def _load_trial(work: Array, state: Array, k: Array, h: float, lanes: int, trial: Array) -> None:
    """Write the step's end e' = e + h (k1 + 2 k2 + 2 k3 + k4) / 6 to `trial` and to `work`."""
    for j in range(len(state)):
        for lane in range(lanes):
            mean = (k[0, j, lane] + 2 * (k[1, j, lane] + k[2, j, lane]) + k[3, j, lane]) * (1 / 6)
            end = state[j, lane] + h * mean
            trial[j, lane] = end
            work[j, lane] = end


@lean
def _estimate_local_errors(stepper: Stepper, h: float, lanes: int) -> float:
    """Write each draw's local error, with NaN as infinity, and return the largest."""
    slopes = stepper.slopes
    peak = stepper.peak
    errors = stepper.local_errors
    scale = h / (6 * stepper.tolerance)
    errors.fill(0.0)
    for j in range(len(peak)):
        for lane in range(lanes):
            peak[j, lane] = max(peak[j, lane], abs(stepper.state[j, lane]))
            size = peak[j, lane] + abs(stepper.trial[j, lane]) + _TINY
            error = abs(slopes[3, j, lane] - slopes[4, j, lane]) * scale / size
            errors[lane] = max(errors[lane], error if error < np.inf else np.inf)
    worst = _TINY
    for lane in range(lanes):
        worst = max(worst, errors[lane])
    return worst


@lean
def _accept_step(state: Array, trial: Array, slopes: Array, lanes: int) -> None:
    """Move to the step's end, whose slope starts the next step."""
    for j in range(len(state)):
        for lane in range(lanes):
            state[j, lane] = trial[j, lane]
            slopes[0, j, lane] = slopes[4, j, lane]


@lean
def _park_failed_draws(state: Array, local_errors: Array, lanes: int, failed: Mask) -> None:
    """Mark the draws that miss the tolerance, and put them where they hold up no others."""
    for lane in range(lanes):
        if local_errors[lane] > 1:
            failed[lane] = True
            for j in range(len(state)):
                state[j, lane] = 0.0
