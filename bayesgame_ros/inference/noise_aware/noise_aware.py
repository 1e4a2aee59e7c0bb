"""The default method: average samples over windows, and pass each window to a Solver."""

from collections.abc import Mapping, Sequence

import numpy as np

from bayesgame_ros._jit import bind
from bayesgame_ros.game.habits import Habits
from bayesgame_ros.game.model import Game
from bayesgame_ros.inference.method import CHANGED, Misfit
from bayesgame_ros.inference.motion import Motion, new_motion
from bayesgame_ros.inference.noise_aware.solver import Solver, output_groups
from bayesgame_ros.inference.noise_aware.stored import name_windows
from bayesgame_ros.inference.noise_aware.windowing.features import choose_features
from bayesgame_ros.inference.noise_aware.windowing.windows import Windows, new_windows, observe
from bayesgame_ros.inference.posterior import HabitEstimates, Noise
from bayesgame_ros.inference.priors import Prior
from bayesgame_ros.numerics import Array


class NoiseAware:
    """See docs/estimator.md."""

    def __init__(
        self,
        game: Game,
        priors: Sequence[Prior],
        motion: Motion,
        window: float,
        forgetting_time: float,
        habits: Mapping[str, Habits] | None = None,
    ) -> None:
        groups = output_groups(game, motion, habits or {})
        features = choose_features(game, priors, outputs := groups[-1][1].stop)
        candidates = features.projection.shape[1]
        self._windows = new_windows(game.states, candidates, outputs, game.disturbance_size, window)
        closed = self._for_solver()
        self.solver = Solver(game, priors, features, groups, closed, motion.hidden, forgetting_time)
        # This comes last, since a second process may be compiling it meanwhile.
        self._observe = bind(observe, game.layout(), motion, self._windows, then=(0.0,))

    def update(self, dt: float) -> int:
        status: int = self._observe(dt)
        return status - CHANGED if status >= CHANGED and self.solver.learn() is None else status

    @property
    def spikes(self) -> int:
        return int(self._windows.screen.counts["spikes"][0])

    def gaussian(self, player: int) -> tuple[Array, Array]:
        return self.solver.gaussian(player)

    def habits(self, player: int) -> HabitEstimates:
        return self.solver.habits(player)

    def noise(self) -> Noise:
        return self.solver.noise()

    def fit(self, player: int) -> Misfit:
        return self.solver.fit(player)

    def memory(self) -> dict[str, np.ndarray]:
        return self.gathered() | self.solver.memory()

    def gathered(self) -> dict[str, np.ndarray]:
        """The part of `memory` that single samples change."""
        return name_windows(self._windows)

    def _for_solver(self) -> Windows:
        return self._windows


class Gatherer(NoiseAware):
    """The same in two halves, for two threads. `update` only gathers, and says CHANGED when a
    window has closed. `take_window` then copies it, for the other thread to `show` the solver."""

    def update(self, dt: float) -> int:
        return int(self._observe(dt))

    def take_window(self) -> list[np.ndarray]:
        window = self.copy_window()
        self._windows.clock["broken"] = 0
        return window

    def copy_window(self) -> list[np.ndarray]:
        return [part.copy() for part in _closed_parts(self._windows)]

    def show(self, window: Sequence[np.ndarray]) -> None:
        for part, values in zip(_closed_parts(self._shown), window):
            part[...] = values

    def _for_solver(self) -> Windows:
        mean, clock, noise_std, variance = self.copy_window()
        screen = self._windows.screen._replace(noise_std=noise_std)
        self._shown = self._windows._replace(
            mean=mean, clock=clock, screen=screen, output_variance=variance
        )
        return self._shown


def compile_averaging(game: Game) -> None:
    """Compile the step that averages samples, without a Solver. No size or option changes it."""
    motion = new_motion(game, "model", [], 0.0)
    windows = new_windows(game.states, game.states, game.inputs, game.disturbance_size, 1.0)
    bind(observe, game.layout(), motion, windows, then=(0.0,))


def _closed_parts(windows: Windows) -> list[np.ndarray]:
    return [windows.mean, windows.clock, windows.screen.noise_std, windows.output_variance]
