"""The way of a sample through estimator, scorer and forecaster. Nodes and replay all take it."""

from collections.abc import Callable
from typing import Protocol

from bayesgame_ros.forecast.calibration.scoring import Coverage
from bayesgame_ros.forecast.forecaster import Forecast, Forecaster
from bayesgame_ros.forecast.predictor import Predictor
from bayesgame_ros.forecast.worker import ForecastWorker
from bayesgame_ros.game.sample import Sample
from bayesgame_ros.inference.posterior import Snapshot
from bayesgame_ros.numerics import NANOSECONDS


class Learner(Protocol):
    """An Estimator, or a stand-in for one that runs elsewhere."""

    def update(self, sample: Sample) -> bool: ...
    def snapshot(self) -> Snapshot: ...
    def reset(self) -> None: ...


class Engine:
    """Forecasts `rate` times per second of data.

    Given `on_failure`, it does so on a thread of its own, which skips what it has no time for, and
    may use the `predictor` that it is given.
    Otherwise `take` forecasts itself, and the same samples and seed give the same forecasts.
    """

    def __init__(
        self,
        estimator: Learner,
        forecaster: Forecaster,
        rate: float,
        on_forecast: Callable[[Forecast, Coverage], None],
        on_failure: Callable[[Exception], None] | None = None,
        predictor: Predictor | None = None,
    ) -> None:
        self.estimator, self.rate = estimator, rate
        self._forecasts: ForecastWorker | _InLine = (
            ForecastWorker(forecaster, on_forecast, on_failure, predictor)
            if on_failure
            else _InLine(forecaster, on_forecast)
        )
        self.predictor = self._forecasts.predictor
        self._beat: int | None = None

    def take(self, sample: Sample, on_learned: Callable[[Sample], None] | None = None) -> bool:
        """False for a broken sample. `on_learned` is for what must not wait for the forecast."""
        if not self.estimator.update(sample):
            return False
        if on_learned:
            on_learned(sample)
        if self.rate:
            self._forecasts.observe(sample)
            if self._is_due(sample.stamp):
                self._forecasts.submit(self.estimator.snapshot())
        return True

    def reset(self) -> None:
        """Return to the prior, and to an envelope that is not calibrated."""
        self.estimator.reset()
        self._forecasts.reset()

    def close(self) -> None:
        self._forecasts.stop()

    def _is_due(self, stamp: int) -> bool:
        """At each multiple of the period. That is also when the track's newest cell has closed."""
        before, self._beat = self._beat, stamp // round(NANOSECONDS / self.rate)
        return self._beat != before


class _InLine:
    """What a ForecastWorker does, on the caller's thread."""

    def __init__(
        self, forecaster: Forecaster, on_forecast: Callable[[Forecast, Coverage], None]
    ) -> None:
        self.predictor, self._on_forecast = Predictor(forecaster), on_forecast
        self.observe, self.reset = self.predictor.observe, self.predictor.reset

    def submit(self, snapshot: Snapshot) -> None:
        self._on_forecast(self.predictor.forecast(snapshot), self.predictor.coverage)

    def stop(self) -> None:
        """There is no thread to end."""
