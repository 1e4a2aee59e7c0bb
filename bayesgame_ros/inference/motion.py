"""From a measured row [x, r, u, ẋ] to the point [e, u, d] that both estimators learn from.

e is the tracking error, and d = ẋ - f - g u is what the model misses of the measured motion. The
game's derivative is then f(e) + g(e) u + d. Only the state is ever differenced, never the error, so
a moving reference stays out of it. An input without a sensor is the part of d that it can explain.
"""

from typing import NamedTuple

import numpy as np

from bayesgame_ros.errors import InputError
from bayesgame_ros.game.layout import Layout, load_state, model_derivative
from bayesgame_ros.game.model import Game
from bayesgame_ros.numerics import Array, Indices, cholesky, copy_into, lean, solve, wrap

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
_CLOCK = np.dtype([(name, "f8") for name in ("interval", "skipped", "still", "filtered")])


class Motion(NamedTuple):
    settings: np.ndarray
    limits: Array
    """Rows: the lowest and highest error that the bases cover, and 1 for an angle."""
    hidden: Indices
    """The inputs that no sensor measures."""
    scratch: Array
    row: Array
    point: Array
    clock: np.ndarray
    memory: Array
    """Rows: the last row, the last d, the usual change of d, and the filtered point."""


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
    reach = game.domain.T if any(b.bounded for b in bases) else np.outer([-1, 1], [np.inf] * n)
    return Motion(
        np.array([(*flags, game.acts_on == "state", smoothing)], dtype=_SETTINGS),
        np.ascontiguousarray(np.vstack([reach, game.angles])),
        np.array(unmeasured, dtype=np.int64),
        np.zeros((len(unmeasured) + 1, len(unmeasured))),
        np.zeros(width),
        np.zeros(width - n),
        np.zeros(1, dtype=_CLOCK),
        np.zeros((4, width)),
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
        point[j] = wrap(row[j] - row[n + j]) if motion.limits[2, j] else row[j] - row[n + j]
        if not motion.limits[0, j] <= point[j] <= motion.limits[1, j]:
            status = OUTSIDE
    for k in range(inputs):
        point[n + k] = row[2 * n + k]
    if not settings["observed"]:
        return status

    load_state(layout, row if settings["on_state"] else point)
    u, d = point[n : n + inputs], point[n + inputs :]
    for j in range(n):
        d[j] = row[2 * n + inputs + j] - model_derivative(layout.work, n, u, j)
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
    row, last, clock = motion.row, motion.memory[0], motion.clock[0]
    usable = 0 < dt < np.inf and (clock["interval"] == 0 or dt < _GAP * clock["interval"])
    if 0 < dt < np.inf:
        usual = clock["interval"] if clock["interval"] else dt
        clock["interval"] = 0.9 * usual + 0.1 * min(dt, _GAP * usual)
    moved = False
    for j in range(n, 2 * n):
        moved |= row[j] != last[j]
    usable = usable and not (moved and clock["still"] >= 2)
    clock["still"] = 0 if moved else clock["still"] + 1
    for j in range(2 * n + inputs):
        change = row[j] - last[j]
        if j < 2 * n and motion.limits[2, j % n]:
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
    last, usual, clock = motion.memory[1], motion.memory[2], motion.clock[0]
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
    normal, solution = motion.scratch[:count], motion.scratch[count]
    motion.scratch.fill(0.0)
    for j in range(n):
        g = layout.work[2 * n + j * layout.inputs :, 0]
        for a in range(count):
            solution[a] += g[hidden[a]] * d[j]
            for b in range(count):
                normal[a, b] += g[hidden[a]] * g[hidden[b]]
    if not cholesky(normal):
        return False
    solve(normal, solution)
    for a in range(count):
        u[hidden[a]] = solution[a]
        for j in range(n):
            d[j] -= layout.work[2 * n + j * layout.inputs + hidden[a], 0] * solution[a]
    return True


@lean
def _low_pass(motion: Motion, share: float) -> None:
    """Filter e, u and d alike, so that none of them lags behind the others."""
    point, filtered, clock = motion.point, motion.memory[3], motion.clock[0]
    for j in range(len(point)):
        filtered[j] += (share if clock["filtered"] else 1.0) * (point[j] - filtered[j])
    clock["filtered"] = 1
    copy_into(point, filtered)
