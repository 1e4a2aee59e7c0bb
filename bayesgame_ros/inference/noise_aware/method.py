"""The default `Method`: it averages samples over windows, and updates as each window closes."""

import math
from collections.abc import Sequence

import numpy as np

from bayesgame_ros._jit import bind
from bayesgame_ros.game.model import Game
from bayesgame_ros.inference.activity import Activity
from bayesgame_ros.inference.method import CHANGED, Misfit
from bayesgame_ros.inference.noise_aware.checkpoint_names import name_averager, name_state
from bayesgame_ros.inference.noise_aware.readout import Readout
from bayesgame_ros.inference.noise_aware.state import State, group_responses
from bayesgame_ros.inference.noise_aware.update import NOT_SOLVED, Steps, update_posteriors
from bayesgame_ros.inference.noise_aware.windowing.features import choose_features
from bayesgame_ros.inference.noise_aware.windowing.windows import (
    ClosedWindow,
    average_sample,
    closed_window,
    new_averager,
)
from bayesgame_ros.inference.options import EstimatorOptions
from bayesgame_ros.inference.posterior import HabitEstimates, Noise
from bayesgame_ros.inference.priors import Prior
from bayesgame_ros.inference.sampling.preprocessing import Preprocessor, new_preprocessor
from bayesgame_ros.numerics import NANOSECONDS, Array


class NoiseAware:
    """Implements `inference.method.Method`, whose docstrings say what each method returns."""

    def __init__(
        self,
        game: Game,
        priors: Sequence[Prior],
        preprocessor: Preprocessor,
        options: EstimatorOptions,
    ) -> None:
        groups = group_responses(game, preprocessor, options)
        responses = groups[-1].responses.stop
        features = choose_features(game, priors, responses)
        raw_features = features.feature_map.shape[1]
        self._averager = new_averager(
            game.states, raw_features, responses, game.disturbance_size, options.window
        )
        self._window_end = self._averager.clock["end"]
        self._state = State(
            game,
            priors,
            features,
            groups,
            window=self._window_for_update(),
            feedback_gain=self._averager.feedback_gain,
            window_length=options.window,
            forgetting_time=options.forgetting_time or math.inf,
        )
        self._steps = Steps(self._state)
        self._readout = Readout(self._state)
        # This comes last, since a second process may be compiling it meanwhile.
        self._average_sample = bind(
            average_sample, game.layout(), preprocessor, self._averager, then=(0.0,)
        )

    def update(self, dt: float, stamp: int) -> int:
        status: int = self._average_sample(dt)
        if status & CHANGED:
            self._window_end[0] = stamp / NANOSECONDS
            if update_posteriors(self._steps) == NOT_SOLVED:
                status &= ~CHANGED
        return status

    def gaussian(self, player: int) -> tuple[Array, Array]:
        cost = self._state.costs[player]
        return cost.mean.copy(), cost.covariance.copy()

    def habits(self, player: int) -> HabitEstimates:
        return self._readout.habits(player)

    def activity(self, player: int) -> Activity:
        return self._readout.activity(player)

    def noise(self) -> Noise:
        return self._readout.noise()

    def misfit(self, player: int) -> Misfit:
        return self._readout.misfit(player)

    def memory(self) -> dict[str, np.ndarray]:
        return self.memory_of_samples() | self.memory_of_windows()

    def memory_of_samples(self) -> dict[str, np.ndarray]:
        """Return the part of `memory` that single samples change."""
        return name_averager(self._averager)

    def memory_of_windows(self) -> dict[str, np.ndarray]:
        """Return the part of `memory` that only the update changes."""
        return name_state(self._state)

    @property
    def spikes(self) -> int:
        """The number of samples that were left out as spikes."""
        return int(self._averager.spikes.counts["spikes"][0])

    def _window_for_update(self) -> ClosedWindow:
        return closed_window(self._averager)


class SplitNoiseAware(NoiseAware):
    """The same method in two halves, for two threads.

    One thread calls `update`, which only averages, and `take_window` whenever that says CHANGED.
    The other thread passes each of those windows to `learn_from`.
    """

    def update(self, dt: float, stamp: int) -> int:
        status: int = self._average_sample(dt)
        if status & CHANGED:
            self._window_end[0] = stamp / NANOSECONDS
        return status

    def take_window(self) -> ClosedWindow:
        """Return a copy of the window that has closed, which now bears the mark of any gap."""
        window = self._copy_window()
        self._averager.clock["after_gap"] = False
        return window

    def learn_from(self, window: ClosedWindow, hurried: bool) -> int:
        """Run `update_posteriors` on the window, and return its outcome."""
        self._load(window)
        return update_posteriors(self._steps, hurried)

    def synchronise(self) -> None:
        """Show the update the averager as it stands, after both have been restored."""
        self._load(closed_window(self._averager))

    def _window_for_update(self) -> ClosedWindow:
        return self._copy_window()

    def _copy_window(self) -> ClosedWindow:
        return ClosedWindow(*(part.copy() for part in closed_window(self._averager)))

    def _load(self, window: ClosedWindow) -> None:
        for own, given in zip(self._state.window, window):
            own[...] = given


def compile_windowing(game: Game) -> None:
    """Compile the step that averages samples, without the update. No size or option changes it."""
    preprocessor = new_preprocessor(game, "model", [], 0.0)
    averager = new_averager(game.states, game.states, game.inputs, game.disturbance_size, 1.0)
    bind(average_sample, game.layout(), preprocessor, averager, then=(0.0,))
