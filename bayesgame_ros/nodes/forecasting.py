"""The engine in a node, the estimator's or the forecaster's: its parameters and publishers."""

import time
from collections.abc import Callable
from typing import Any

from nav_msgs.msg import Path
from visualization_msgs.msg import MarkerArray

from bayesgame_ros import msg
from bayesgame_ros.config import Setup
from bayesgame_ros.config.schema import ForecastSection
from bayesgame_ros.engine import Engine, Learner
from bayesgame_ros.forecast.calibration.calibration import Standing
from bayesgame_ros.forecast.calibration.scoring import Coverage
from bayesgame_ros.forecast.forecaster import Forecast, Forecaster
from bayesgame_ros.game.sample import Sample
from bayesgame_ros.io.results import error_names, fill_calibration, fill_forecast, of_errors
from bayesgame_ros.nodes.rviz import markers
from bayesgame_ros.nodes.support.helper import Helper
from bayesgame_ros.nodes.support.parameters import Parameters
from bayesgame_ros.nodes.support.remote import RemotePredictor
from bayesgame_ros.nodes.support.runtime import latched, pack
from bayesgame_ros.nodes.topics.planning import Planning


class Forecasting:
    """Publishes under `prefix`, and owns the node's `forecast.*` parameters."""

    def __init__(
        self, node: Any, setup: Setup, prefix: str, estimator: Learner, helper: Helper | None = None
    ) -> None:
        self._node, self._setup = node, setup
        self._names = [quantity.name for quantity in setup.quantities]
        self._parameters = Parameters(node, setup.file.forecast, "forecast.", self._apply)
        try:
            options = setup.forecast_options_for(self._parameters.values)
        except Exception:
            self._parameters.remove()
            raise
        forecaster = Forecaster(setup.game, options)
        predictor = RemotePredictor(forecaster, setup, helper) if helper else None
        self.engine = Engine(estimator, forecaster, 0.0, self._publish, self._report, predictor)
        self._publishers = {
            name: node.create_publisher(kind, f"{prefix}/{name}", qos)
            for name, kind, qos in (
                ("forecast", msg.Forecast, 10),
                ("error_forecast", msg.Forecast, 10),
                ("calibration", msg.Calibration, latched(10)),
                ("markers", MarkerArray, 2),
                ("path", Path, 2),
            )
        }
        self._forecast, self._calibration = msg.Forecast(), msg.Calibration()
        self._planning: Planning | None = None
        self.published_at: float | None = None
        self.coverage, self.standing, self.failure = Coverage(), Standing(), ""
        self._apply(self._parameters.values)

    def take(self, sample: Sample, on_learned: Callable[[Sample], None] | None = None) -> bool:
        if self._planning:
            self._planning.now = sample.stamp
        return self.engine.take(sample, on_learned)

    def reset(self) -> None:
        self.engine.reset()
        self.coverage, self.standing = Coverage(), Standing()

    def close(self) -> None:
        self.engine.close()
        self._follow_plans(False)
        self._parameters.remove()
        self._publishers["markers"].publish(markers.cleared())
        for publisher in self._publishers.values():
            self._node.destroy_publisher(publisher)

    def _apply(self, section: ForecastSection) -> None:
        self.engine.predictor.forecaster.options = self._setup.forecast_options_for(section)
        self.engine.rate = section.rate
        self._follow_plans(section.reference == "preview" and section.rate > 0)

    def _follow_plans(self, wanted: bool) -> None:
        if wanted and not self._planning:
            self._planning = Planning(self._node, self._setup)
            self.engine.predictor.plan = self._planning.plan
        elif self._planning and not wanted:
            self._planning.close()
            self._planning = None

    def _publish(self, forecast: Forecast, coverage: Coverage) -> None:
        """On the forecast's thread."""
        predictor, planning, out = self.engine.predictor, self._planning, self._publishers
        sentences = predictor.standing.text, planning.trouble if planning else ""
        standing = predictor.standing._replace(text=" ".join(filter(None, sentences)))
        fill_calibration(self._calibration, forecast, standing)
        out["calibration"].publish(self._calibration)
        fill_forecast(self._forecast, forecast, coverage, self._names, pack)
        out["forecast"].publish(self._forecast)
        self.published_at, self.failure = time.monotonic(), ""
        self.coverage, self.standing = coverage, standing
        if out["error_forecast"].get_subscription_count():
            names = error_names(forecast, self._names)
            fill_forecast(self._forecast, of_errors(forecast), coverage, names, pack)
            out["error_forecast"].publish(self._forecast)
        if out["markers"].get_subscription_count():
            lifetime = 1 + 3 / (self.engine.rate or 1)
            drawn = isinstance(predictor, RemotePredictor) and predictor.draw_last(lifetime)
            out["markers"].publish(
                drawn or markers.draw_last(self._setup, predictor, forecast, lifetime)
            )
        if out["path"].get_subscription_count():
            out["path"].publish(markers.mean_path(self._setup, forecast))

    def _report(self, error: Exception) -> None:
        self.failure = f"{type(error).__name__}: {error}"
        text = f"The forecast failed, and estimation goes on. {self.failure}"
        self._node.get_logger().error(text, throttle_duration_sec=5.0)
