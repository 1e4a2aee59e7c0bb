"""A simulated shared-control robot: the game file's simulation, on the game file's topics."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

from pydantic import Field
from rclpy.node import Node

from bayesgame_ros.config.schema import Number
from bayesgame_ros.game.sample import Sample
from bayesgame_ros.io.messages.encoding import Encoder
from bayesgame_ros.nodes.support.parameters import GameParameters, Parameters
from bayesgame_ros.nodes.topics.playback import Playback
from bayesgame_ros.numerics import NANOSECONDS
from bayesgame_ros.support import progress


class RobotParameters(GameParameters):
    seed: int = Field(default=0, ge=0, le=2**31, description="Of the sensor and motor noise")
    speed: Number = Field(default=1.0, ge=0.01, le=100, description="Relative to real time")
    loop: bool = Field(default=False, description="Play the episodes again and again")
    subscribers: int = Field(default=1, ge=0, le=100, description="To wait for, on each topic")


class RobotNode(Node):
    def __init__(self, **options: Any) -> None:
        super().__init__("bayesgame_robot", start_parameter_services=False, **options)
        self._values = Parameters(self, RobotParameters()).values
        self._setup = self._values.load()
        with progress.announcing(self.get_logger().info):
            next(self._setup.simulate())  # Compiles, and refuses a game that cannot be simulated.

    def play(self, stopped: Callable[[], bool]) -> None:
        file = self._setup.file
        encoder = Encoder(self._setup.mapping, file.simulation.topic_rates, file.view.frame)
        playback = Playback(self, encoder.topics, stopped)
        playback.wait_for_subscribers(self._values.subscribers, all)
        playback.play(encoder.messages(self._samples()), self._values.speed)

    def _samples(self) -> Iterator[Sample]:
        start = self.get_clock().now().nanoseconds
        for trial in itertools.count() if self._values.loop else [0]:
            stamp = start
            for sample in self._setup.simulate(self._values.seed + trial):
                stamp = start + sample.stamp
                yield sample._replace(stamp=stamp)
            start = stamp + NANOSECONDS // 2
