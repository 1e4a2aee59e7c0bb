"""Forecasts that learn from what happens: outlook, rollouts, score and calibration."""

import threading
from collections.abc import Callable, Mapping

import numpy as np

from bayesgame_ros.forecast.calibration.calibration import Calibration, Standing
from bayesgame_ros.forecast.calibration.misses import Record, learn
from bayesgame_ros.forecast.calibration.response import Response
from bayesgame_ros.forecast.calibration.scoring import Coverage, Scorer
from bayesgame_ros.forecast.exogenous.outlook import Lookout, Outlook
from bayesgame_ros.forecast.exogenous.track import Track
from bayesgame_ros.forecast.forecaster import Forecast, Forecaster, ForecastOptions
from bayesgame_ros.forecast.plan import Plan
from bayesgame_ros.game.sample import Sample
from bayesgame_ros.inference.posterior import Snapshot
from bayesgame_ros.numerics import Array

FORMAT = 1
"""Of `Predictor.memory`; docs/checkpoints.md describes it."""

_PAPER = (
    "The scenario envelope speaks of the posterior alone; it is not calibrated against reality."
)


class Predictor:
    """For one thread, but any other may read `standing` and call `memory`."""

    def __init__(self, forecaster: Forecaster) -> None:
        self.forecaster, self._lock = forecaster, threading.RLock()
        self.plan: Callable[[], Plan | None] = lambda: None
        """Gives the planned reference, for `preview`."""
        self.reset()
        game = forecaster.game  # Run the compiled code once, so that no forecast waits for it.
        self.observe(Sample(0, np.zeros(game.states), [None] * len(game.roles)))
        self._track.catch_up()
        learn(Record(*np.ones((4, 1, 2))), np.ones(1), 2, 1, False)
        self.reset()

    @property
    def coverage(self) -> Coverage:
        with self._lock:
            return self._scorer.coverage

    def reset(self) -> None:
        with self._lock:
            game = self.forecaster.game
            self._track = Track(game)
            self._lookout, self._response = Lookout(game, self._track), Response(self._track)
            self._scorer = Scorer(game, lambda held: self._calibration.count(held))
            self._calibration, self._kind = Calibration(game.states), ""
            self.standing = Standing()
            self.snapshot: Snapshot | None = None
            """That of the last forecast."""

    def observe(self, sample: Sample) -> None:
        """The sample's arrays must not change afterwards."""
        with self._lock:
            self._track.observe(sample)
            self._scorer.observe(sample)

    def forecast(self, snapshot: Snapshot, pause: Callable[[], None] | None = None) -> Forecast:
        """From the sample observed last. `pause` is called between pieces of the work."""
        options, give_way = self.forecaster.options, pause or (lambda: None)
        with self._lock:
            for piece in (self._track.catch_up, self._scorer.catch_up):
                give_way()
                piece()
            self._follow(options)
            give_way()
            plan = self.plan() if options.reference == "preview" else None
            horizon = (options.points - 1) * options.step
            outlook = self._lookout.look(snapshot.sample, options.reference, horizon, plan)
            give_way()
            forecast = self.forecaster.forecast(snapshot, pause, outlook, options)
            if options.envelope == "calibrated" and forecast.certified:
                forecast = self._calibrate(forecast, snapshot, outlook, options, give_way)
            else:
                self._scorer.add(forecast)
            paper = options.envelope == "scenario"
            standing = Standing(text=_PAPER) if paper else self._calibration.standing(options)
            self.standing, self.snapshot = standing._replace(reference=outlook.source), snapshot
            return forecast

    def past(self) -> Array:
        """The states and the inputs since the last gap, as means over the track's cells."""
        with self._lock:
            cells, at = self._track.since_gap(), self._track.columns
            rows = np.hstack([cells[:, at.errors] + cells[:, at.reference], cells[:, at.inputs]])
            inputs = self.snapshot.sample.inputs if self.snapshot else ()
            for role, given in zip(self.forecaster.game.roles, inputs):
                rows[:, at.errors.stop :][:, role.inputs] += np.nan if given is None else 0
            return rows

    def memory(self) -> dict[str, np.ndarray]:
        """A copy of all that has been learned, for `restore`."""
        with self._lock:
            self._track.catch_up()
            self._scorer.catch_up()
            parts = {"track": self._track.memory(), "calibration": self._calibration.memory()}
            named = {f"{p}.{k}": np.array(v) for p, own in parts.items() for k, v in own.items()}
            return named | {"format": np.array(FORMAT), "kind": np.array(self._kind)}

    def restore(self, memory: Mapping[str, np.ndarray]) -> None:
        """Go on from the `memory` of a predictor of the same game."""
        with self._lock:
            self.reset()
            if memory["track.last_sample"].shape != self._track.cells.shape[1:]:
                return  # The game had other disturbances, so its forecasts were of another kind.
            self._track.cells = np.empty(memory["track.cells"].shape)
            for name, array in self._track.memory().items():
                array[...] = memory[f"track.{name}"]
            self._kind = str(memory["kind"])
            self._calibration.restore(
                {k.removeprefix("calibration."): v for k, v in memory.items()}
            )

    def _follow(self, options: ForecastOptions) -> None:
        """Misses of another kind of forecast say nothing of this one, so it begins anew."""
        kind = f"{options.envelope} {options.reference} {options.points} {float(options.step)}"
        if kind != self._kind:
            self._scorer.interrupt()
            self._calibration, self._kind = Calibration(self.forecaster.game.states), kind

    def _calibrate(
        self,
        drawn: Forecast,
        snapshot: Snapshot,
        outlook: Outlook,
        options: ForecastOptions,
        pause: Callable[[], None],
    ) -> Forecast:
        pause()
        self._response.refit(drawn.stamp)
        pause()
        record = self._calibration.describe(drawn, self._response.predict(outlook, drawn.times))
        pause()
        rebuilt = any(inputs is None for inputs in snapshot.sample.inputs)
        forecast, move = self._calibration.calibrate(
            drawn, record, options, self._scorer.pending, rebuilt
        )
        self._calibration.remember(record._replace(path=self._scorer.add(forecast)))
        probability, bound = self.forecaster.crossing(options, move)
        return forecast._replace(crossing_probability=probability, crossing_bound=bound)
