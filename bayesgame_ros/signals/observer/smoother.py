"""Estimates the states that no sensor measures, from the dynamics and the other signals.

An extended Kalman filter follows the state. Each sample then waits for two more windows of data,
which correct its estimate (a fixed-lag smoother). So the estimate leans on the future as much as on
the past, and has no lag even where the model is wrong. At its fastest the filter trusts the model
only within a window; it trusts it longer where the innovations show that it may.
"""

from collections import deque
from collections.abc import Callable, Collection

import numpy as np
from scipy import linalg

from bayesgame_ros._jit import bind
from bayesgame_ros.forecast.plan import find_rates
from bayesgame_ros.game.model import Game
from bayesgame_ros.game.sample import Sample
from bayesgame_ros.numerics import NANOSECONDS, Array, records
from bayesgame_ros.signals.observer import kalman

# In windows. A rate then follows its position at up to 3 rad per window, and of the filter's own
# lag e^(-3 · 2 / √2), or 1.4%, is left.
_MEMORY, _WAIT = 3**0.25 / 3, 2
_DISTINCT = 1e-3  # Each state's effect on the sensors must differ from the others' by this share.
_VAGUE = 1e6
_GAP, _USUAL_SAMPLES = 5, 20  # Usual intervals, and the memory of what is usual.
_LEAPS = 3  # So many in a row are no spikes.
_MOST_WAITING = 1024


def can_estimate(game: Game, states: Collection[int], window: float, blind: bool) -> bool:
    """Whether the other states show these within a window.

    `blind` says that an input has no sensor either. Only kinematics can then be relied on.
    """
    if blind and beyond_rates(game, states):
        return False
    seen = _observability(game, states, window)
    sizes = np.sqrt(np.diag(seen))
    return bool(sizes.all() and np.linalg.eigvalsh(seen / np.outer(sizes, sizes))[0] > _DISTINCT)


def beyond_rates(game: Game, states: Collection[int]) -> list[int]:
    """Those that are not the rate of a measured state, and so rest on the model."""
    return sorted({*states} - {j for i, j in find_rates(game).items() if i not in states})


def warm_up(game: Game) -> None:
    """Compile the filter now, so that no sample waits for it when a field turns out empty."""
    Smoother(game, [0], lambda sample: None)


class Smoother:
    """Passes each sample on with `states` filled in, and with its own stamp."""

    def __init__(
        self,
        game: Game,
        states: Collection[int],
        on_sample: Callable[[Sample], None],
        window: float = 0.05,
    ) -> None:
        self._game, self._on_sample, self._window = game, on_sample, window
        n, hidden = game.states, np.array(sorted(states))
        self._seen = np.diag(_observability(game, states, window)) + 1e-200
        process_noise = 1 / (self._seen * _MEMORY * window)
        process_noise[list(find_rates(game))] = 0  # Those equations are exact.
        row, last_row = np.zeros((2, 2 * n + game.inputs + game.disturbance_size))
        self._filter = kalman.Filter(
            game.layout(),
            game.disturbance_layout(),
            game.acts_on == "state",
            game.angles,
            hidden,
            np.setdiff1d(np.arange(n), hidden),
            process_noise,
            np.ptp(game.domain, axis=1) ** 2,
            row,
            last_row,
            mean=np.zeros(n),
            covariance=np.zeros((n, n)),
            estimates=np.zeros((_MOST_WAITING, len(hidden))),
            cross=np.zeros((_MOST_WAITING, len(hidden), n)),
            usual=np.zeros(n),
            lowest=np.full(n, np.inf),
            highest=np.full(n, -np.inf),
            drift=np.zeros(n),
            doubt=records("share window"),
        )
        self._filter.doubt[0] = 1, window
        self._advance = bind(kalman.advance, self._filter, then=(0.0, 0.0, 0, 0))
        self._waiting: deque[Sample] = deque()
        self._interval, self._oldest, self._leaps = 0.0, 0, 0
        self.flush()

    def add(self, sample: Sample) -> None:
        waiting = self._waiting
        dt = (sample.stamp - waiting[-1].stamp) / NANOSECONDS if waiting else 0.0
        usual = self._interval or dt
        if waiting and not 0 < dt <= max(self._window, _GAP * usual):
            self.flush()
        if dt > 0:
            self._interval = usual + (min(dt, _GAP * usual) - usual) / _USUAL_SAMPLES
        self._load(sample)
        interval = self._interval or self._window / _GAP
        taken = self._advance(dt, interval, self._oldest, self._oldest + len(waiting))
        waiting.append(sample)
        self._leaps = 0 if taken else self._leaps + 1
        if self._leaps >= _LEAPS:
            self._follow_leap()
        overdue = sample.stamp - _WAIT * self._window * NANOSECONDS
        while len(waiting) >= _MOST_WAITING or (
            len(waiting) > kalman.SETTLED and waiting[0].stamp <= overdue and not self._leaps
        ):
            self._pass_on()

    def flush(self) -> None:
        """Wait no longer. Too few samples tell nothing, and their states go on as NaN."""
        if self._oldest + len(self._waiting) < kalman.SETTLED:
            self._filter.estimates[: kalman.SETTLED] = np.nan
        while self._waiting:
            self._pass_on()
        self._filter.mean[:], self._filter.covariance[:] = 0, np.diag(_VAGUE / self._seen)
        self._oldest = self._leaps = 0

    def _load(self, sample: Sample) -> None:
        """An input that has no sensor stays zero."""
        n, row = self._game.states, self._filter.row
        row[:n], row[n : 2 * n] = sample.state, 0 if sample.reference is None else sample.reference
        for role, inputs in zip(self._game.roles, sample.inputs):
            if inputs is not None:
                row[2 * n :][role.inputs] = inputs
        if sample.disturbances is not None:
            row[2 * n + self._game.inputs :] = sample.disturbances

    def _follow_leap(self) -> None:
        """The samples since the leap begin a stretch of their own."""
        since = [self._waiting.pop() for _ in range(_LEAPS)]
        self.flush()
        for sample in reversed(since):
            self.add(sample)

    def _pass_on(self) -> None:
        sample = self._waiting.popleft()
        state = np.array(sample.state, dtype=float)
        state[self._filter.hidden] = self._filter.estimates[self._oldest % _MOST_WAITING]
        self._oldest += 1
        self._on_sample(Sample(sample.stamp, state, *sample[2:]))


def _observability(game: Game, hidden: Collection[int], window: float) -> Array:
    """The Gramian over the filter's memory, with each sensor in units of its domain."""
    weights = np.diag(~np.isin(np.arange(game.states), list(hidden)) / np.ptp(game.domain, axis=1))
    times = (np.arange(8) + 0.5) / 8 * _MEMORY * window
    steps = 1e-6 * np.ptp(game.domain, axis=1)
    drifts = (game.drift_and_input(np.vstack([x, x + np.diag(steps)]))[0] for x in game.points[:8])
    jacobians = [(f[1:] - f[0]).T / steps for f in drifts]
    seen = np.array([weights @ linalg.expm(a * time) for a in jacobians for time in times])
    return np.asarray(np.einsum("kij,kil->jl", seen, seen) * _MEMORY * window / len(seen))
