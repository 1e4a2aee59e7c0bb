"""Rolls many draws of the closed loop forward."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from bayesgame_ros._jit import compiled, lean
from bayesgame_ros.forecast.exogenous.outlook import Outlook
from bayesgame_ros.forecast.exogenous.track import CELL
from bayesgame_ros.forecast.rollout import driving
from bayesgame_ros.forecast.rollout.driving import Drive, Manners
from bayesgame_ros.forecast.rollout.linear import (
    LinearLoop,
    discretise,
    linear_inputs,
    linear_step,
    new_linear_loop,
)
from bayesgame_ros.forecast.rollout.statistics import Paths
from bayesgame_ros.game.compiled.closed_loop import (
    Controls,
    Stepper,
    integrate,
    new_controls,
    new_stepper,
)
from bayesgame_ros.game.compiled.kernels import LANES
from bayesgame_ros.game.compiled.layout import Layout
from bayesgame_ros.game.model import Game
from bayesgame_ros.inference.posterior import Noise
from bayesgame_ros.numerics import Array, Mask, dot

DIVERGED = 1e3  # A rollout has diverged at this many times the domain or the starting error.
_TOLERANCE = 1e-5
_MOST_STEPS = 100_000
_MOST_SUBSTEPS, _MOST_DRIVEN_SUBSTEPS = 20, 200


class Rollouts(NamedTuple):
    paths: Paths
    """(times, signals, rollouts): errors and inputs of the draws that did not fail. Under a moving
    reference the states follow, less the present reference."""
    invalid: Mask
    diverged: Mask


class _Plan(NamedTuple):
    start: Array
    offset: Array
    step: float
    substeps: int
    max_step: float
    limit: float
    white: Array
    """The deviation of noise that is only seen: a state's sensor, and an input's fast part."""
    held: Array
    """That of each input's motor noise, held over a substep."""
    persistence: Array
    """The motor noise's correlation from one substep to the next."""


class Roller:
    """For one thread. It keeps its buffers, so `paths` is valid only until the next call."""

    def __init__(self, game: Game) -> None:
        self._game, self._layout, self._loop = game, game.layout(), new_linear_loop(game)
        self._paths: Paths = np.empty((0, 0, 0), dtype=np.float32)

    def roll(
        self,
        weights: Sequence[Array | None],
        start: Array,
        points: int,
        step: float,
        *,
        draws: int = 1,
        reference: Array | None = None,
        gains: Mapping[str, Array] | None = None,
        noise: Noise | None = None,
        max_step: float = 0.05,
        random: np.random.Generator | None = None,
        pause: Callable[[], None] | None = None,
        driven: tuple[Outlook, Manners] | None = None,
    ) -> tuple[Rollouts, int]:
        """Roll from the error `start`. Also returns how many rollouts in `paths` are filled.

        Each player has (weights, draws), or None and an entry in `gains`. `draws` counts only
        where all have gains. Unless `driven`, players are ideal and nothing else moves.
        """
        game = self._game
        controls, invalid = new_controls(game, weights, gains or {}, draws)
        n, manners = game.states, driven and driven[1]
        moving = bool(driven and np.ptp(driven[0].paths[:, :, :n], axis=1).any())
        shape = (points, n + game.inputs + n * moving, len(invalid))
        if self._paths.shape != shape:
            self._paths = np.empty(shape, dtype=np.float32)
        offset, drive = self._offset(reference), None
        substeps = self._count_substeps(controls, start, step, noise, manners)
        white, held, persistence = self._split_noise(noise, manners, step / substeps)
        if driven:
            velocity = offset[1] if len(offset) and not moving else np.zeros(n)
            slow = (driven[1].noise_time > 0) * held**2 / (held**2 + white[n:] ** 2 + 1e-300)
            arguments = *driven, step / substeps, velocity, slow
            drive = driving.new_drive(game, self._layout, controls, *arguments)
            controls, offset = driving.instant_part(controls, drive.late), np.zeros((2, n))
        limit = DIVERGED * max(np.abs(game.domain).max(), np.abs(start).max())
        start = np.array(start, dtype=float)
        plan = _Plan(
            start,
            offset,
            float(step),
            substeps,
            float(max_step),
            float(limit),
            white,
            held,
            persistence,
        )
        failed = invalid.copy()
        random = random or np.random.default_rng()
        shared = self._layout, self._loop, controls, plan, drive, random, failed, self._paths
        count, piece = 0, LANES * (1 + len(failed) // 2048) if pause else len(failed)
        for first in range(0, len(failed), piece):
            if pause:
                pause()
            count = _roll(*shared, first, min(first + piece, len(failed)), count)
        if pause:
            pause()
        return Rollouts(self._paths, invalid, failed & ~invalid), count

    def _offset(self, reference: Array | None) -> Array:
        """The reference r and its velocity ṙ, for a plant that acts on the state.

        ṙ is the part of f(r) that no input can cancel. Thus a reference with a rate keeps moving.
        """
        if self._game.acts_on != "state" or reference is None:
            return np.zeros((0, self._game.states))
        f, g = (np.nan_to_num(part[0]) for part in self._game.drift_and_input(reference[None]))
        return np.array([reference, f - g @ np.linalg.lstsq(g, f, rcond=None)[0]])

    def _count_substeps(
        self,
        controls: Controls,
        start: Array,
        step: float,
        noise: Noise | None,
        manners: Manners | None,
    ) -> int:
        """What is held over a substep must change at least as fast as the loop responds."""
        if manners:  # Feedback that is held must be renewed twice as often, to stay accurate.
            speed = max(self._speed(controls, start), 1 / CELL) * (1 + manners.late.any())
            return min(math.ceil(step * speed - 1e-9), _MOST_DRIVEN_SUBSTEPS)
        if noise is None or not noise.input_std.any():
            return 1
        return min(max(math.ceil(step * self._speed(controls, start)), 1), _MOST_SUBSTEPS)

    def _split_noise(
        self, noise: Noise | None, manners: Manners | None, h: float
    ) -> tuple[Array, Array, Array]:
        """Motor noise as an Ornstein-Uhlenbeck process, for `_Plan`.

        It has the learned variance and intensity; or, where it is slow, its own size and time.
        """
        n, m = self._game.states, self._game.inputs
        if noise is None:
            return np.zeros(n + m), np.zeros(m), np.zeros(m)
        variance = noise.input_std**2
        persistence = np.exp(-2 * h * variance / np.maximum(noise.input_intensity, 1e-300))
        held = noise.input_intensity / h * (1 - persistence) / (1 + persistence)
        if manners:
            slow = manners.noise_time > 0
            persistence[slow] = np.exp(-h / manners.noise_time[slow])
            held[slow] = manners.noise_std[slow] ** 2
        held = np.minimum(held, variance)
        white = np.concatenate([noise.state_std, np.sqrt(variance - held)])
        return white, np.sqrt(held), persistence

    def _speed(self, controls: Controls, start: Array) -> float:
        """The fastest rate of the typical draw's closed loop near the start, in 1/s."""
        n, delta = self._game.states, 1e-6 * np.ptp(self._game.domain, axis=1)
        middle = min(controls.values.shape[1], 31) // 2  # Of the first few draws.
        typical = (np.sort(each[..., :31])[..., middle, None] for each in controls[:2])
        values, scaling = (np.repeat(each, n + 1, axis=-1) for each in typical)
        same = Controls(values, scaling, controls.gain)
        stepper = new_stepper(self._layout, np.zeros((0, n)), 1.0, 1.0, 1.0)
        stepper.state[:, : n + 1] = start[:, None] + np.diag(delta) @ np.eye(n, n + 1)
        integrate(self._layout, same, stepper, 0, n + 1, 0.0, True, np.zeros(LANES, dtype=bool))
        jacobian = (stepper.slopes[0, :, :n] - stepper.slopes[0, :, n : n + 1]) / delta
        return float(np.abs(np.linalg.eigvals(np.nan_to_num(jacobian, posinf=0, neginf=0))).max())


@compiled
def _roll(
    layout: Layout,
    loop: LinearLoop,
    controls: Controls,
    plan: _Plan,
    drive: Drive | None,
    random: np.random.Generator,
    failed: Mask,
    paths: Paths,
    start: int,
    stop: int,
    count: int,
) -> int:
    """Roll draws start..stop, and append them to the `count` that `paths` holds."""
    points, signals, _ = paths.shape
    batch = np.empty((points, signals, LANES), dtype=np.float32)
    lost = np.empty(LANES, dtype=np.bool_)
    shortest = points * plan.step / _MOST_STEPS
    for first in range(start, stop, LANES):
        lanes = min(LANES, stop - first)
        stepper = new_stepper(layout, plan.offset, plan.max_step, shortest, _TOLERANCE)
        for s in range(LANES):
            lost[s] = s >= lanes or failed[first + s]
        if len(loop.a):
            discretise(loop, controls, first, lanes, plan.step / plan.substeps)
        _roll_batch(layout, loop, controls, plan, drive, random, stepper, first, lanes, lost, batch)
        for s in range(lanes):
            failed[first + s] = lost[s]
        count += _keep(batch, lost, paths, count)
    return count


@lean
def _roll_batch(
    layout: Layout,
    loop: LinearLoop,
    controls: Controls,
    plan: _Plan,
    drive: Drive | None,
    random: np.random.Generator,
    stepper: Stepper,
    first: int,
    lanes: int,
    lost: Mask,
    batch: Paths,
) -> None:
    linear, h, noisy = len(loop.a) > 0, plan.step / plan.substeps, dot(plan.held, plan.held) > 0
    n, motor, changing, now = layout.states, stepper.noise, noisy, 0
    if drive is not None:
        motor, changing = drive.motor, True
    for j in range(n):
        stepper.state[j].fill(plan.start[j])
        _jitter(stepper.state[j], 1.0, plan.white[j], random)
    for a in range(layout.inputs):
        motor[a].fill(0.0)
        _jitter(motor[a], 0.0, plan.held[a], random)
    if drive is not None:
        driving.begin(layout, drive, stepper, random, first, lanes, lost)
    for t in range(len(batch)):
        for k in range(plan.substeps if t else 0):
            stale = changing and k > 0  # Whether the slope dates from before the last change.
            if drive is not None:
                driving.act(drive, stepper, now, 0.5)
                driving.surround(drive, stepper, now, lanes)
                stale = True
            if linear:
                linear_step(loop, stepper, changing or len(plan.offset) > 0)
            else:
                integrate(layout, controls, stepper, first, lanes, h, stale, lost)
            now += 1
            for a in range(layout.inputs if noisy else 0):
                fresh = plan.held[a] * math.sqrt(1 - plan.persistence[a] ** 2)
                _jitter(motor[a], plan.persistence[a], fresh, random)
            if drive is not None:
                driving.watch(layout, drive, stepper, now, first, lanes, lost)
        if drive is not None:
            driving.act(drive, stepper, now, 0.0)
        if linear:
            linear_inputs(loop, stepper)
        elif changing or not t:
            integrate(layout, controls, stepper, first, lanes, 0.0, True, lost)
        _record(stepper, plan.limit, batch[t], lost)
        for j in range(len(plan.white)):
            if plan.white[j] > 0:
                for s in range(lanes):
                    batch[t, j, s] += plan.white[j] * random.standard_normal()
        if drive is not None:
            driving.add_states(drive, now, batch[t], batch[t, len(plan.white) :])


@lean
def _jitter(values: Array, kept: float, deviation: float, random: np.random.Generator) -> None:
    if deviation > 0:
        for s in range(LANES):
            values[s] = kept * values[s] + deviation * random.standard_normal()


@lean
def _record(stepper: Stepper, limit: float, row: Paths, lost: Mask) -> None:
    n = len(stepper.state)
    _store(stepper.state, limit, row[:n], lost)
    _store(stepper.inputs, 1e30, row[n:], lost)


@lean
def _store(values: Array, limit: float, row: Paths, lost: Mask) -> None:
    """Flags are slow to write, so that is done only if some value is out of bounds."""
    within = 0
    for j in range(len(values)):
        for s in range(LANES):
            row[j, s] = values[j, s]
            within += abs(values[j, s]) < limit
    for j in range(len(values) if within < values.size else 0):
        for s in range(LANES):
            lost[s] |= not abs(values[j, s]) < limit


@lean
def fill_with_normals(values: Array, random: np.random.Generator) -> None:
    """The same numbers as NumPy's own loop gives, in little over half its time."""
    for row in values:
        for s in range(len(row)):
            row[s] = random.standard_normal()


@compiled
def _keep(batch: Paths, lost: Mask, paths: Paths, start: int) -> int:
    """Append the batch's rollouts that did not fail, in their order."""
    kept, count = np.empty(LANES, dtype=np.uint32), 0
    for s in range(LANES):
        kept[count] = s
        count += not lost[s]
    for t in range(len(batch)):
        for j in range(batch.shape[1]):
            target = paths[t, j, start:]
            if count == LANES:
                for s in range(LANES):
                    target[s] = batch[t, j, s]
            else:
                for s in range(count):
                    target[s] = batch[t, j, kept[s]]
    return count
