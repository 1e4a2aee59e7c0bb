"""The baseline for latency: the estimator's topics, messages and loop, with no computation.

It has the estimator's shortcuts too: the same decoder, and posteriors that are serialised once.
"""

from functools import partial

from rclpy.node import Node
from std_msgs.msg import Float64MultiArray

from bayesgame_ros import msg
from bayesgame_ros.nodes.support.runtime import latched, run_node
from bayesgame_ros.nodes.topics.decoding import Decoder
from bayesgame_ros.nodes.topics.wire import WirePosterior

TOPICS = ("reference", "state", "u1", "u2")


class Relay(Node):
    def __init__(self) -> None:
        super().__init__("bayesgame")
        names = [f"P[0,{k}]" for k in range(15)]
        numbers = [1.0] * 15
        message = msg.Posterior(
            player="player1", names=names, mean=numbers, std=numbers, covariance=numbers * 15
        )
        self._posterior = WirePosterior(message)
        self._outputs = [
            self.create_publisher(msg.Posterior, f"~/posterior/player{i}", latched(100))
            for i in (1, 2)
        ]
        self._decode = Decoder("std_msgs/msg/Float64MultiArray")
        self._counts = [0] * len(TOPICS)
        self._samples = 0
        for k, topic in enumerate(TOPICS):
            receive = partial(self._receive, k)
            self.create_subscription(Float64MultiArray, topic, receive, 2000, raw=True)

    def _receive(self, k: int, data: bytes) -> None:
        self._decode(data)
        self._counts[k] += 1
        if min(self._counts) > self._samples:
            self._samples += 1
            for output in self._outputs:
                output.publish(self._posterior.at(self._samples, 0))


if __name__ == "__main__":
    run_node(Relay)
