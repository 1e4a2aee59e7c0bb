"""Drives a batch of rollouts with an outlook, and with the players' habits and limits.

An input with a delay or limits is `late`: it leaves the closed loop that the steppers solve, and is
held over each substep at its value for the middle. So are all that come from outside the loop.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesgame_ros._jit import compiled, lean
from bayesgame_ros.forecast.exogenous.outlook import Outlook
from bayesgame_ros.forecast.exogenous.track import CELL
from bayesgame_ros.game.compiled.closed_loop import Controls, Stepper, integrate, new_stepper
from bayesgame_ros.game.compiled.kernels import LANES
from bayesgame_ros.game.compiled.layout import DisturbanceLayout, Layout, find_need, run_kernel
from bayesgame_ros.game.model import Game
from bayesgame_ros.inference.posterior import Snapshot
from bayesgame_ros.numerics import Array, Mask, add_scaled, copy_into


class Manners(NamedTuple):
    """The most probable habits, with one entry per input."""

    delay: Array
    feedforward: Array
    offset: Array
    noise_std: Array
    noise_time: Array
    limits: Array

    @property
    def late(self) -> Mask:
        return np.asarray((self.delay > 0) | np.isfinite(self.limits).any(axis=1))

    @property
    def plain(self) -> bool:
        return not any(map(np.any, (self.late, self.feedforward, self.offset, self.noise_time)))


class Drive(NamedTuple):
    substep: float
    on_state: bool
    disturbances: DisturbanceLayout
    paths: Array
    """(knots, signals, paths): reference, disturbances, and feedforward with offset."""
    velocity: Array
    """That of a reference which is held, yet has a rate."""
    policies: Controls
    late: Mask
    delay: Array
    """In substeps."""
    limits: Array
    past: Array
    """The errors at the substeps before now, oldest first."""
    present: Array
    present_age: Array
    present_share: Array
    """The newest inputs, their age in substeps, and how much of their misfit is slow noise."""
    chosen: Array
    """This batch's paths."""
    signals: Array
    """(2, signals, LANES): their values at two times."""
    feedback: Array
    """A ring of what the policies asked for at each substep: (substeps, inputs, LANES)."""
    motor: Array
    seer: Stepper
    """Evaluates the policies."""


def find_manners(game: Game, snapshot: Snapshot, known: set[str]) -> Manners:
    """Players whose policy is `known` have only their limits."""
    rows = np.zeros((5, game.inputs))
    for role, habits in zip(game.roles, snapshot.habits):
        if role.name not in known:
            parts = habits.delay.mean, habits.feedforward.mean, habits.offset.mean
            for row, part in zip(rows, (*parts, habits.noise_std, habits.noise_time)):
                row[role.inputs] = part
    limits = np.tile([-np.inf, np.inf], (game.inputs, 1))
    limits[:] = limits if snapshot.limits is None else snapshot.limits
    return Manners._make([*rows, limits])


def instant_part(controls: Controls, late: Mask) -> Controls:
    scaling, gain = controls.scaling * ~late[:, None, None], controls.gain * ~late[:, None]
    return Controls(controls.values, scaling, gain)


def new_drive(
    game: Game,
    layout: Layout,
    controls: Controls,
    outlook: Outlook,
    manners: Manners,
    substep: float,
    velocity: Array,
    slow_share: Array,
) -> Drive:
    """`slow_share` is the part of each input's variance that is slow noise."""
    n, m, on_state = game.states, game.inputs, game.acts_on == "state"
    reference, extra = outlook.paths[:, :, :n], np.zeros((*outlook.paths.shape[:2], m))
    if manners.feedforward.any():
        rate = 0 * reference
        if reference.shape[1] > 2:
            rate = np.gradient(reference, CELL, axis=1, edge_order=2)
        places = np.ascontiguousarray(reference * on_state).reshape(-1, n)
        _find_needs(layout, places, np.ascontiguousarray(rate).reshape(-1, n), extra.reshape(-1, m))
    paths = np.concatenate([outlook.paths, manners.feedforward * extra + manners.offset], axis=2)
    paths = np.ascontiguousarray(paths.transpose(1, 2, 0))
    # An input at its limit does not tell what was asked for.
    seen = (manners.limits[:, 0] < outlook.inputs) & (outlook.inputs < manners.limits[:, 1])
    fading = np.exp(-outlook.input_ages / np.maximum(manners.noise_time, 1e-9))
    share = np.where(outlook.input_ages > 0, fading, slow_share) * seen * (slow_share > 0)
    ages = substep * np.arange(math.ceil((manners.delay + outlook.input_ages).max() / substep) + 1)
    knots = CELL * np.arange(len(outlook.errors))
    past = np.column_stack([np.interp(substep + ages[::-1], knots, e) for e in outlook.errors.T])
    return Drive(
        substep,
        on_state,
        game.disturbance_layout(),
        paths,
        velocity,
        controls,
        manners.late,
        manners.delay / substep,
        manners.limits,
        past,
        np.nan_to_num(outlook.inputs),
        outlook.input_ages / substep,
        share,
        chosen=np.zeros((*paths.shape[:2], LANES)),
        signals=np.zeros((2, paths.shape[1], LANES)),
        feedback=np.zeros((len(past) + 1, m, LANES)),
        motor=np.zeros((m, LANES)),
        seer=new_stepper(layout, np.zeros((0, n)), 1.0, 1.0, 1.0),
    )


@compiled
def _find_needs(layout: Layout, places: Array, rates: Array, needs: Array) -> None:
    for k in range(len(needs)):
        find_need(layout, places[k], rates[k], needs[k])


@lean
def begin(
    layout: Layout,
    drive: Drive,
    stepper: Stepper,
    random: np.random.Generator,
    first: int,
    lanes: int,
    lost: Mask,
) -> None:
    """Give each draw a path, recall what its policies saw, and condition its motor noise."""
    for s in range(LANES):
        path = int(random.random() * drive.paths.shape[2])
        for knot in range(len(drive.paths)):
            for j in range(drive.paths.shape[1]):
                drive.chosen[knot, j, s] = drive.paths[knot, j, path]
    for k in range(len(drive.past)):
        for j in range(layout.states):
            drive.seer.state[j].fill(drive.past[k, j])
        _ask(layout, drive, k - len(drive.past), first, lanes, lost)
    watch(layout, drive, stepper, 0, first, lanes, lost)
    wish, extra = stepper.scratch, drive.paths.shape[1] - layout.inputs
    for a in range(layout.inputs):
        share = drive.present_share[a]
        copy_into(wish, drive.chosen[0, extra + a])
        _add_feedback(drive, a, -drive.present_age[a], 0, wish)
        for s in range(LANES if share > 0 else 0):
            drive.motor[a, s] *= math.sqrt(1 - share)
            drive.motor[a, s] += share * (drive.present[a] - wish[s])


@lean
def watch(
    layout: Layout, drive: Drive, stepper: Stepper, now: int, first: int, lanes: int, lost: Mask
) -> None:
    """Note what the policies ask for after `now` substeps."""
    for j in range(layout.states):
        copy_into(drive.seer.state[j], stepper.state[j])
    _ask(layout, drive, now, first, lanes, lost)


@lean
def act(drive: Drive, stepper: Stepper, now: int, ahead: float) -> None:
    """Set the inputs that the stepper does not find itself, for `now + ahead` substeps."""
    signals, inputs = drive.signals[0], stepper.noise
    _read(drive, now + ahead, signals)
    for a in range(len(inputs)):
        copy_into(inputs[a], signals[len(signals) - len(inputs) + a])
        add_scaled(inputs[a], 1.0, drive.motor[a])
        if drive.late[a]:
            _add_feedback(drive, a, now + ahead, now, inputs[a])
            for s in range(LANES):
                inputs[a, s] = min(max(inputs[a, s], drive.limits[a, 0]), drive.limits[a, 1])


@lean
def surround(drive: Drive, stepper: Stepper, now: int, lanes: int) -> None:
    """Set the reference and the disturbances for the substep that begins."""
    before, after, offset = drive.signals[0], drive.signals[1], stepper.offset
    n, size, work = len(stepper.state), drive.disturbances.size, drive.disturbances.work
    _read(drive, now + 0.0, before)
    _read(drive, now + 1.0, after)
    for j in range(n):
        for s in range(LANES):
            offset[0, j, s] = drive.on_state * (before[j, s] + after[j, s]) / 2
            offset[1, j, s] = drive.velocity[j] + (after[j, s] - before[j, s]) / drive.substep
            work[j, s] = stepper.state[j, s] + drive.on_state * before[j, s]
    if size:
        run_kernel(drive.disturbances.kernel, work, n, n, lanes)
    for j in range(n):
        for k in range(size):
            for s in range(lanes):
                push = (before[n + k, s] + after[n + k, s]) / 2
                offset[1, j, s] -= work[n + j * size + k, s] * push


@lean
def add_states(drive: Drive, now: int, errors: np.ndarray, states: np.ndarray) -> None:
    """The states less the present reference."""
    _read(drive, now + 0.0, drive.signals[0])
    for j in range(len(states)):
        for s in range(LANES):
            states[j, s] = errors[j, s] + (drive.signals[0, j, s] - drive.chosen[0, j, s])


@lean
def _ask(layout: Layout, drive: Drive, now: int, first: int, lanes: int, lost: Mask) -> None:
    integrate(layout, drive.policies, drive.seer, first, lanes, 0.0, True, lost)
    for a in range(layout.inputs):
        copy_into(drive.feedback[now % len(drive.feedback), a], drive.seer.inputs[a])


@lean
def _add_feedback(drive: Drive, a: int, time: float, now: int, total: Array) -> None:
    """What comes after `now` is extrapolated."""
    seen, ring = time - drive.delay[a], drive.feedback
    early = min(math.floor(seen), now - 1)
    add_scaled(total, 1 - (seen - early), ring[early % len(ring), a])
    add_scaled(total, seen - early, ring[(early + 1) % len(ring), a])


@lean
def _read(drive: Drive, substeps: float, signals: Array) -> None:
    last = len(drive.chosen) - 1
    place = min(substeps * drive.substep / CELL, last)
    early, late = drive.chosen[int(place)], drive.chosen[min(int(place) + 1, last)]
    share = place - int(place)
    for j in range(len(signals)):
        for s in range(LANES):
            signals[j, s] = early[j, s] + share * (late[j, s] - early[j, s])
