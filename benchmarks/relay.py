"""The baseline for latency: the estimator's topics, messages and loop, with no computation."""

from functools import partial
from typing import Any

from rclpy.node import Node
from std_msgs.msg import Float64MultiArray

from bayesgame_ros import msg
from bayesgame_ros.nodes.runtime import latched, run

TOPICS = ("reference", "state", "u1", "u2")


class Relay(Node):
    def __init__(self) -> None:
        super().__init__("bayesgame")
        names, numbers = [f"P[0,{k}]" for k in range(15)], [1.0] * 15
        self._message = msg.Posterior(
            player="player1", names=names, mean=numbers, std=numbers, covariance=numbers * 15
        )
        self._outputs = [
            self.create_publisher(msg.Posterior, f"~/posterior/player{i}", latched(100))
            for i in (1, 2)
        ]
        self._counts = [0] * len(TOPICS)
        for k, topic in enumerate(TOPICS):
            self.create_subscription(Float64MultiArray, topic, partial(self._receive, k), 2000)

    def _receive(self, k: int, message: Any) -> None:
        self._counts[k] += 1
        if min(self._counts) > self._message.samples:
            self._message.samples += 1
            for output in self._outputs:
                output.publish(self._message)


if __name__ == "__main__":
    run(Relay)
