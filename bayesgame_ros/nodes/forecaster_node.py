"""The forecaster as a node of its own, so that heavy forecasts can run on another host."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

from pydantic import Field
from rclpy.node import Node
from std_msgs.msg import String

from bayesgame_ros.config import Setup
from bayesgame_ros.config.schema import Section
from bayesgame_ros.errors import InputError
from bayesgame_ros.nodes.diagnostics import Diagnostics
from bayesgame_ros.nodes.forecasting import Forecasting
from bayesgame_ros.nodes.support.parameters import LiveParameters, Parameters
from bayesgame_ros.nodes.support.runtime import every, latched
from bayesgame_ros.nodes.support.saving import Saver
from bayesgame_ros.nodes.topics.relay import Relay
from bayesgame_ros.support import progress


class ForecasterParameters(Section):
    estimator: str = Field(default="bayesgame", description="The name of the estimator's node")
    checkpoint: str = Field(
        default="", description="The file that keeps the calibration; empty for none"
    )


class ForecasterNode(Node):
    """It takes the game from the estimator, and publishes on the estimator's forecast topics."""

    def __init__(self, **options: Any) -> None:
        super().__init__("bayesgame_forecaster", **options)
        self._start = Parameters(self, ForecasterParameters(), accept=_refuse).values
        self._diagnostics, self._parts = Diagnostics(self), ExitStack()
        topic = f"{self._start.estimator}/game"
        game = self.create_subscription(String, topic, self._adopt, latched())
        self.get_logger().info(f"Waiting for {game.topic_name}.")

    def destroy_node(self) -> None:
        self._parts.close()
        super().destroy_node()

    def _adopt(self, description: Any) -> None:
        self._parts.close()
        setup, estimator = Setup.from_json(description.data), self._start.estimator
        relay, saver = Relay(self, setup, estimator), None
        with progress.announcing(self.get_logger().info):
            forecasting = Forecasting(self, setup, estimator, relay)
        self._parts.callback(forecasting.close)
        if self._start.checkpoint:
            path = Path(self._start.checkpoint).expanduser()
            saver = Saver(path, None, forecasting.engine.predictor)
            self._parts.callback(saver.close)
            self._parts.callback(forecasting.engine.close)  # Before the last save.
        relay.listen(forecasting.take, forecasting.reset)
        self._parts.callback(relay.close)

        def tick() -> None:
            self._diagnostics.publish_forecast(forecasting, saver.failure if saver else "")
            if saver:
                saver.save_if_due(LiveParameters().checkpoint_period)

        self._parts.callback(self.destroy_timer, every(self, 1.0, tick))
        self.get_logger().info(f"Forecasting the game '{setup.file.name}'.")


def _refuse(values: ForecasterParameters) -> None:
    raise InputError("this is read at the start; restart the node to change it")
