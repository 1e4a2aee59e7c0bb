"""The forecaster as a node of its own, so that heavy forecasts can run on another host."""

from functools import partial
from typing import Any

from pydantic import Field
from rclpy.node import Node
from std_msgs.msg import String

from bayesgame_ros import msg
from bayesgame_ros.config import Setup
from bayesgame_ros.config.mapping_builder import posterior_topic
from bayesgame_ros.config.schema import Section
from bayesgame_ros.errors import InputError
from bayesgame_ros.inference.posterior import Snapshot
from bayesgame_ros.nodes.forecasting import Forecasting
from bayesgame_ros.nodes.outputs import read_noise, read_posterior, read_sample
from bayesgame_ros.nodes.parameters import Parameters
from bayesgame_ros.nodes.runtime import latched


class ForecasterParameters(Section):
    estimator: str = Field(default="bayesgame", description="The name of the estimator's node")


class ForecasterNode(Node):
    """It takes the game from the estimator, and publishes on the estimator's forecast topics."""

    def __init__(self, **options: Any) -> None:
        super().__init__("bayesgame_forecaster", **options)
        self._estimator = Parameters(self, ForecasterParameters(), accept=_refuse).values.estimator
        self._forecasting: Forecasting | None = None
        self._listening: list[Any] = []
        self._posteriors: dict[str, Any] = {}
        self._newest: Any = None
        game = self.create_subscription(String, f"{self._estimator}/game", self._adopt, latched())
        self.get_logger().info(f"Waiting for {game.topic_name}.")

    def destroy_node(self) -> None:
        self._close()
        super().destroy_node()

    def _adopt(self, description: Any) -> None:
        self._close()
        self._setup = setup = Setup.from_json(description.data)
        self._forecasting = Forecasting(self, setup, self._estimator, self._snapshot)
        self._listening = [
            self.create_subscription(
                msg.Posterior,
                posterior_topic(self._estimator, role.name),
                partial(self._keep, role.name),
                latched(),
            )
            for role in setup.game.roles
        ]
        samples = f"{self._estimator}/sample"
        self._listening.append(self.create_subscription(msg.Sample, samples, self._observe, 1000))
        self.get_logger().info(f"Forecasting the game '{setup.file.name}'.")

    def _keep(self, player: str, message: Any) -> None:
        self._posteriors[player] = message

    def _observe(self, message: Any) -> None:
        game = self._setup.game
        if self._forecasting and len(self._posteriors) == len(game.roles):
            self._newest = message
            self._sample = read_sample(message, game, self._setup.file.signals.unmeasured)
            self._forecasting.observe(self._sample)

    def _snapshot(self) -> Snapshot:
        game = self._setup.game
        posteriors = tuple(read_posterior(self._posteriors[role.name]) for role in game.roles)
        return Snapshot(self._sample, posteriors, read_noise(self._newest, game))

    def _close(self) -> None:
        for subscription in self._listening:
            self.destroy_subscription(subscription)
        if self._forecasting:
            self._forecasting.close()
        self._forecasting, self._listening, self._posteriors = None, [], {}


def _refuse(values: ForecasterParameters) -> None:
    raise InputError("this is read at the start; restart the node to change it")
