"""Periodic forecasts on a worker thread, for the estimator's node and the forecaster's alike."""

import time
from collections.abc import Callable
from typing import Any

from nav_msgs.msg import Path
from visualization_msgs.msg import MarkerArray

from bayesgame_ros import msg
from bayesgame_ros.config import Setup
from bayesgame_ros.config.schema import ForecastSection
from bayesgame_ros.forecast.forecaster import Forecast, Forecaster
from bayesgame_ros.forecast.scoring import Coverage
from bayesgame_ros.forecast.worker import ForecastWorker
from bayesgame_ros.game.sample import Sample
from bayesgame_ros.inference.posterior import Snapshot
from bayesgame_ros.nodes.parameters import Parameters
from bayesgame_ros.nodes.runtime import every, pack
from bayesgame_ros.signals.results import fill_forecast
from bayesgame_ros.viz import markers


class Forecasting:
    """Publishes under `prefix`, and owns the node's `forecast.*` parameters."""

    def __init__(
        self, node: Any, setup: Setup, prefix: str, snapshot: Callable[[], Snapshot]
    ) -> None:
        self._node, self._setup, self._snapshot = node, setup, snapshot
        self._names = [quantity.name for quantity in setup.quantities]
        self._parameters = Parameters(node, setup.file.forecast, "forecast.", self._apply)
        try:
            options = setup.forecast_options_for(self._parameters.values)
        except Exception:
            self._parameters.remove()
            raise
        self._worker = ForecastWorker(Forecaster(setup.game, options), self._publish, self._report)
        self._forecasts = node.create_publisher(msg.Forecast, f"{prefix}/forecast", 10)
        self._markers = node.create_publisher(MarkerArray, f"{prefix}/markers", 2)
        self._paths = node.create_publisher(Path, f"{prefix}/path", 2)
        self._message, self._timer = msg.Forecast(), None
        self._fresh, self.rate = False, 0.0
        self._newest: Snapshot | None = None
        self.published_at: float | None = None
        self.coverage, self.failure = Coverage(), ""
        self._apply(self._parameters.values)

    def observe(self, sample: Sample) -> None:
        if self.rate:
            self._fresh = True
            self._worker.observe(sample)

    def discard(self) -> None:
        """Forecast nothing until the next sample."""
        self._fresh = False

    def close(self) -> None:
        self._node.destroy_timer(self._timer)
        self._worker.stop()
        self._parameters.remove()
        self._markers.publish(markers.cleared())
        for publisher in (self._forecasts, self._markers, self._paths):
            self._node.destroy_publisher(publisher)

    def _apply(self, section: ForecastSection) -> None:
        self._worker.forecaster.options = self._setup.forecast_options_for(section)
        self.rate = section.rate
        if self._timer:
            self._node.destroy_timer(self._timer)
        self._timer = every(self._node, 1 / (self.rate or 0.01), self._request)

    def _request(self) -> None:
        if self._fresh and self.rate:
            self._fresh, self._newest = False, self._snapshot()
            self._worker.submit(self._newest)

    def _publish(self, forecast: Forecast, coverage: Coverage) -> None:
        fill_forecast(self._message, forecast, coverage, self._names, pack)
        self._forecasts.publish(self._message)
        self.published_at, self.coverage, self.failure = time.monotonic(), coverage, ""
        if self._newest and self._markers.get_subscription_count():
            lifetime = 1 + 3 / (self.rate or 1)
            posteriors = self._newest.posteriors
            self._markers.publish(markers.draw(self._setup, forecast, posteriors, lifetime))
        if self._paths.get_subscription_count():
            self._paths.publish(markers.mean_path(self._setup, forecast))

    def _report(self, error: Exception) -> None:
        self.failure = f"{type(error).__name__}: {error}"
        text = f"The forecast failed, and estimation goes on. {self.failure}"
        self._node.get_logger().error(text, throttle_duration_sec=5.0)
