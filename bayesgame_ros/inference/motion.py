"""From a measured row [x, r, u, ẋ, w] to the point [e, u, d] that both estimators learn from.

e is the tracking error. d is what f, the inputs and the known disturbances w leave unexplained of
the measured ẋ, so the game's derivative is f(e) + g(e) u + d. Only the state is ever differenced,
never the error, so a moving reference stays out of it. An input without a sensor is the part of d
that it can explain.
"""

from typing import NamedTuple

import numpy as np

from bayesgame_ros._jit import lean
from bayesgame_ros.errors import InputError
from bayesgame_ros.game.compiled.layout import (
    DisturbanceLayout,
    Layout,
    add_disturbances,
    explain,
    load_state,
    model_derivative,
)
from bayesgame_ros.game.model import Game
from bayesgame_ros.numerics import Array, Indices, Mask, copy_into, records, wrap

READY, OUTSIDE, NO_DERIVATIVE, NOT_FINITE = range(4)
LARGEST = 1e15  # Beyond this a reading is as broken as an infinite one.

_GAP = 4.0  # An interval this many times the usual one is not differenced.
_JUMP = 8.0  # Nor is one in which d changes this many times as much as usual.

_SETTINGS = np.dtype(
    [
        ("differenced", "?"),
        ("observed", "?"),
        ("keeps_d", "?"),
        ("on_state", "?"),
        ("smoothing", "f8"),
    ],
    align=True,
)


class Motion(NamedTuple):
    settings: np.ndarray
    covered: Array
    """(states, 2): the range of the error that the bases cover."""
    angles: Mask
    hidden: Indices
    """The inputs that no sensor measures."""
    disturbances: DisturbanceLayout
    scratch: Array
    row: Array
    point: Array
    clock: np.ndarray
    last_row: Array
    last_miss: Array
    usual_change: Array
    """The last d, and how much it usually changes from one sample to the next."""
    filtered_point: Array

    def memory(self) -> dict[str, np.ndarray]:
        arrays = ("last_row", "last_miss", "usual_change", "filtered_point")
        return {f"motion.{name}": getattr(self, name) for name in arrays} | {
            "motion.sample_interval": self.clock["interval"],
            "motion.leaps_in_a_row": self.clock["skipped"],
            "motion.samples_with_reference_still": self.clock["still"],
            "motion.filter_is_primed": self.clock["filtered"],
        }


def new_motion(game: Game, derivative: str, unmeasured: list[int], smoothing: float) -> Motion:
    n, width = game.states, 3 * game.states + game.inputs
    if unmeasured:
        g = game.drift_and_input(game.points)[1][:, :, unmeasured]
        if np.median(np.linalg.matrix_rank(g)) < len(unmeasured):
            raise InputError(
                "the inputs without a sensor act on the system in the same way, so they cannot be "
                "told apart; measure at least one more of them"
            )
    observed = derivative != "model" or bool(unmeasured)
    flags = observed and derivative != "measured", observed, derivative != "model"
    bases = [b for role in game.roles for b in (role.player.value_basis, role.player.cost_basis)]
    covered = game.domain if any(b.bounded for b in bases) else np.tile([-np.inf, np.inf], (n, 1))
    return Motion(
        np.array([(*flags, game.acts_on == "state", smoothing)], dtype=_SETTINGS),
        covered.copy(),
        game.angles,
        np.array(unmeasured, dtype=np.int64),
        game.disturbance_layout(),
        scratch=np.zeros((len(unmeasured) + 1, len(unmeasured))),
        row=np.zeros(width + game.disturbance_size),
        point=np.zeros(width - n),
        clock=records("interval skipped still filtered"),
        last_row=np.zeros(width + game.disturbance_size),
        last_miss=np.zeros(n),
        usual_change=np.zeros(n),
        filtered_point=np.zeros(width - n),
    )


@lean
def prepare(layout: Layout, motion: Motion, dt: float) -> int:
    """Fill `motion.point` from `motion.row`, which came `dt` seconds after the last one."""
    n, inputs, row, point = layout.states, layout.inputs, motion.row, motion.point
    for value in row:
        if not abs(value) < LARGEST:
            return NOT_FINITE
    settings = motion.settings[0]
    if settings["differenced"] and not _difference(motion, n, inputs, dt):
        return NO_DERIVATIVE
    status = READY
    for j in range(n):
        point[j] = wrap(row[j] - row[n + j]) if motion.angles[j] else row[j] - row[n + j]
        if not motion.covered[j, 0] <= point[j] <= motion.covered[j, 1]:
            status = OUTSIDE
    for k in range(inputs):
        point[n + k] = row[2 * n + k]
    if not settings["observed"]:
        return status

    place = row if settings["on_state"] else point
    load_state(layout, place)
    u, d = point[n : n + inputs], point[n + inputs :]
    for j in range(n):
        d[j] = row[2 * n + inputs + j] - model_derivative(layout.work, n, u, j)
    add_disturbances(motion.disturbances, place, row[3 * n + inputs :], -1.0, d)
    for j in range(n):
        if not abs(d[j]) < LARGEST:
            return NOT_FINITE
    if settings["differenced"] and _jumps(motion, d):
        return NO_DERIVATIVE
    if len(motion.hidden) and not _rebuild(layout, motion, u, d):
        return NO_DERIVATIVE
    if not settings["keeps_d"]:
        for j in range(n):
            d[j] = 0.0
    if settings["differenced"] and settings["smoothing"] > 0:
        _low_pass(motion, 1 - np.exp(-dt / settings["smoothing"]))
    return status


@lean
def _difference(motion: Motion, n: int, inputs: int, dt: float) -> bool:
    """Replace the row by the middle of the last interval, with ẋ = Δx / Δt.

    False across a gap in time or a step in the reference, where that says nothing of the motion.
    """
    row, last, clock = motion.row, motion.last_row, motion.clock[0]
    usable = 0 < dt < np.inf and (clock["interval"] == 0 or dt < _GAP * clock["interval"])
    if 0 < dt < np.inf:
        usual = clock["interval"] if clock["interval"] else dt
        clock["interval"] = 0.9 * usual + 0.1 * min(dt, _GAP * usual)
    moved = False
    for j in range(n, 2 * n):
        moved |= row[j] != last[j]
    usable = usable and not (moved and clock["still"] >= 2)
    clock["still"] = 0 if moved else clock["still"] + 1
    for j in range(len(row)):
        if 2 * n + inputs <= j < 3 * n + inputs:
            continue  # The derivative, which is written below.
        change = row[j] - last[j]
        if j < 2 * n and motion.angles[j % n]:
            change = wrap(change)
        last[j] = row[j]
        row[j] -= change / 2
        if j < n and usable:
            row[2 * n + inputs + j] = change / dt
    if not usable:
        clock["filtered"] = 0
    return bool(usable)


@lean
def _jumps(motion: Motion, d: Array) -> bool:
    """Whether d leaps, as when the state is set anew. A third leap in a row is the new normal."""
    last, usual, clock = motion.last_miss, motion.usual_change, motion.clock[0]
    leaps = False
    for j in range(len(d)):
        leaps |= abs(d[j] - last[j]) > _JUMP * usual[j] + 1e-12
    skip = leaps and clock["skipped"] < 2
    for j in range(len(d)):
        change = abs(d[j] - last[j])
        if not skip:
            usual[j] = max(usual[j], change) if leaps else 0.95 * usual[j] + 0.05 * change
        last[j] = d[j]
    clock["skipped"] = clock["skipped"] + 1 if skip else 0
    return bool(skip)


@lean
def _rebuild(layout: Layout, motion: Motion, u: Array, d: Array) -> bool:
    """Move from d into the hidden inputs the least-squares solution of g_hidden u = d."""
    n, hidden, count = layout.states, motion.hidden, len(motion.hidden)
    if not explain(layout, hidden, d, motion.scratch):
        return False
    solution = motion.scratch[count]
    for a in range(count):
        u[hidden[a]] = solution[a]
        for j in range(n):
            d[j] -= layout.work[2 * n + j * layout.inputs + hidden[a], 0] * solution[a]
    return True


@lean
def _low_pass(motion: Motion, share: float) -> None:
    """Filter e, u and d alike, so that none of them lags behind the others."""
    point, filtered, clock = motion.point, motion.filtered_point, motion.clock[0]
    for j in range(len(point)):
        filtered[j] += (share if clock["filtered"] else 1.0) * (point[j] - filtered[j])
    clock["filtered"] = 1
    copy_into(point, filtered)
