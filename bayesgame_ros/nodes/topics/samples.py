"""Publishes the aligned samples, for the window and for a forecaster on another host."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bayesgame_ros import msg
from bayesgame_ros.game.sample import Sample
from bayesgame_ros.inference.estimator import Estimator
from bayesgame_ros.nodes.support.runtime import pack_floats
from bayesgame_ros.numerics import NANOSECONDS

SAMPLE_DEPTH = 1000
"""The samples that may wait for a subscriber, which is a second's worth at 1 kHz."""


class SamplePublisher:
    """Publishes `~/sample`, and `~/disturbed_sample` in a game that has disturbances.

    A topic without a subscriber costs nothing. The messages are kept, and filled in again.
    """

    def __init__(self, node: Any, estimator: Estimator, send: Callable[[Any, Any], None]) -> None:
        self._node = node
        self._estimator = estimator
        self._send = send
        self._disturbed_message = msg.DisturbedSample()
        self._message = self._disturbed_message.sample  # Filling this fills both.
        self._stamp = self._message.header.stamp
        self._messages: dict[Any, Any] = {}
        """The message of each publisher."""
        self._subscribed: list[Any] = []
        """The publishers that have a subscriber."""
        self._advertise("~/sample", self._message)
        if estimator.game.disturbances:
            self._advertise("~/disturbed_sample", self._disturbed_message)

    def publish(self, sample: Sample) -> None:
        if not self._subscribed:
            return
        self._fill(sample)
        for publisher in self._subscribed:
            self._send(publisher, self._messages[publisher])

    def refresh(self) -> None:
        """Renew what is too slow to find for each sample: the subscribers and the noise."""
        self._subscribed = [each for each in self._messages if each.get_subscription_count()]
        if self._subscribed and self._estimator.last:
            for name, values in self._estimator.noise._asdict().items():
                setattr(self._message, name, pack_floats(values))

    def close(self) -> None:
        for publisher in self._messages:
            self._node.destroy_publisher(publisher)

    def _advertise(self, topic: str, message: Any) -> None:
        publisher = self._node.create_publisher(type(message), topic, SAMPLE_DEPTH)
        self._messages[publisher] = message

    def _fill(self, sample: Sample) -> None:
        message = self._message
        self._stamp.sec, self._stamp.nanosec = divmod(sample.stamp, NANOSECONDS)
        message.state = pack_floats(np.asarray(sample.state))
        if sample.reference is not None:
            message.reference = pack_floats(np.asarray(sample.reference))
        measured = [inputs for inputs in sample.inputs if inputs is not None]
        message.inputs = pack_floats(np.concatenate([[], *measured]))  # There may be none at all.
        if sample.disturbances is not None:
            self._disturbed_message.disturbances = pack_floats(np.asarray(sample.disturbances))
