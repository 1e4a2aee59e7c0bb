"""Puts a node under load: this process publishes all inputs, and times the posteriors."""

import gc
import itertools
import struct
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import psutil
from rcl_interfaces.srv import SetParameters
from rclpy.node import Node
from rclpy.parameter import Parameter
from rclpy.serialization import deserialize_message

from bayesgame_ros import msg
from bayesgame_ros.config import Setup, load_game
from bayesgame_ros.config.mapping_builder import posterior_topic
from bayesgame_ros.io.messages.encoding import Encoder
from bayesgame_ros.nodes.support.domain import keep_local
from bayesgame_ros.nodes.support.processes import node_process
from bayesgame_ros.nodes.support.runtime import latched, message_class, ros
from bayesgame_ros.nodes.support.spinning import serve_subscriptions, spin
from bayesgame_ros.nodes.topics.wire import read_count
from bayesgame_ros.numerics import NANOSECONDS, Array, Indices

ESTIMATOR = "bayesgame_ros.nodes.estimator"

_DEPTH = 2000
_HEAD = 64  # The bytes of a posterior that hold its count.
_STAMP = struct.Struct("<iI")


class Load(NamedTuple):
    """Each time runs from just before a sample's last input was published, in seconds."""

    latencies: Array
    """For each sample, until the first posteriors came that count it."""
    ages: Array
    """For each posterior, when it came, since the newest sample that its numbers rest on."""
    lost: int
    rate: float
    """The rate that this process really published at."""
    memory_growth: float


class _Input(NamedTuple):
    publisher: Any
    data: bytes
    stamped: bool


class Driver:
    def __init__(self, setup: Setup, pid: int) -> None:
        self.node = Node("driver")
        self._child = psutil.Process(pid)
        encoder = Encoder(setup.mapping)
        publishers = {
            topic.name: self.node.create_publisher(
                message_class(topic.type), topic.name, latched() if topic.latched else _DEPTH
            )
            for topic in encoder.topics
        }
        self._samples = itertools.cycle(_encode(setup, encoder, publishers))
        self._posteriors: list[tuple[int, bytes]] = []
        self._solves: list[tuple[int, bytes]] = []
        self._used = 0
        self._subscribe(setup)
        self._parameters = self.node.create_client(SetParameters, "bayesgame/set_parameters")
        deadline = time.monotonic() + 180
        while not all(each.get_subscription_count() for each in publishers.values()):
            if time.monotonic() > deadline:
                raise TimeoutError("the node did not start")
            time.sleep(0.05)
        self._drain()

    def drive(self, rate: float, seconds: float) -> Load:
        """Publish samples at this rate, and wait for what the node makes of them."""
        self._posteriors.clear()
        self._solves.clear()
        memory = self._child.memory_info().rss
        count = round(rate * seconds)
        began = time.monotonic()
        sent = self._publish(rate, count)
        achieved = count / (time.monotonic() - began)
        self._drain(count)

        came = np.array([moment for moment, _ in self._posteriors])
        counted = np.array([read_count(head) for _, head in self._posteriors]) - self._used
        used = int(counted.max(initial=0))  # The last sample is published at any publish_rate.
        first_to_count = np.searchsorted(counted, np.arange(1, used + 1))
        latencies = (came[first_to_count] - sent[:used]) / NANOSECONDS
        ages = self._ages(sent, came, counted)
        if used < count:  # After a loss, a count no longer tells which sample is meant.
            latencies = ages = np.full(1, np.nan)
        self._used += used
        return Load(latencies, ages, count - used, achieved, self._child.memory_info().rss / memory)

    def set_forecast_rate(self, rate: int) -> None:
        change = Parameter("forecast.rate", value=rate).to_parameter_msg()
        self._parameters.wait_for_service()
        reply = self._parameters.call_async(SetParameters.Request(parameters=[change]))
        spin(self.node, reply.done)
        assert reply.result().results[0].successful

    def _subscribe(self, setup: Setup) -> None:
        """All players' posteriors are received, and the last player's are timed."""

        def ignore(data: bytes) -> None:
            pass

        def note_posterior(data: bytes) -> None:
            self._posteriors.append((time.monotonic_ns(), data[:_HEAD]))

        def note_solve(data: bytes) -> None:
            self._solves.append((time.monotonic_ns(), data))

        *others, last = (posterior_topic("bayesgame", role.name) for role in setup.game.roles)
        for topic in others:
            self.node.create_subscription(msg.Posterior, topic, ignore, _DEPTH, raw=True)
        self.node.create_subscription(msg.Posterior, last, note_posterior, _DEPTH, raw=True)
        self.node.create_subscription(msg.Solve, "bayesgame/solve", note_solve, _DEPTH, raw=True)
        self.node.create_subscription(msg.Forecast, "bayesgame/forecast", ignore, 10, raw=True)

    def _publish(self, rate: float, count: int) -> Indices:
        """Return the moment before each sample's last input."""
        sent = np.zeros(count, dtype=np.int64)
        gc.disable()
        start, first_stamp = time.monotonic_ns(), time.time_ns()
        for k, inputs in enumerate(itertools.islice(self._samples, count)):
            stamp = _STAMP.pack(*divmod(first_stamp + round(k * NANOSECONDS / rate), NANOSECONDS))
            for publisher, data, stamped in inputs:
                moment = time.monotonic_ns()
                publisher.publish(data[:4] + stamp + data[12:] if stamped else data)
            sent[k] = moment
            serve_subscriptions(self.node, start + round((k + 1) * NANOSECONDS / rate))
        gc.enable()
        return sent

    def _ages(self, sent: Indices, came: Indices, counted: Indices) -> Array:
        """A posterior holds the numbers of the last solve that was announced before it."""
        announced = [moment for moment, _ in self._solves]
        solves = [deserialize_message(data, msg.Solve) for _, data in self._solves]
        rests_on = np.array([solve.samples - self._used for solve in solves], dtype=np.int64)
        by_time = np.searchsorted(announced, came)
        by_count = np.searchsorted(rests_on, counted, side="right")
        newest = np.append(0, rests_on)[np.minimum(by_time, by_count)]
        known = newest > 0
        return np.asarray((came[known] - sent[newest[known] - 1]) / NANOSECONDS)

    def _drain(self, expected: int = 2**31) -> None:
        seen = -1
        while seen < len(self._posteriors) and self._taken() < expected:
            seen = len(self._posteriors)
            serve_subscriptions(self.node, time.monotonic_ns() + 900_000_000)

    def _taken(self) -> int:
        return read_count(self._posteriors[-1][1]) - self._used if self._posteriors else 0


@contextmanager
def driven(
    module: str,
    config: str = "lq",
    overrides: Sequence[str] = (),
    forecast_rate: int = 0,
    **more: object,
) -> Iterator[Driver]:
    """Start the module as a node, and warm it up. `more` holds its other parameters."""
    keep_local()
    overrides = ["simulation.rate=1000", f"forecast.rate={forecast_rate}", *overrides]
    parameters: dict[str, object] = {"config": config, "overrides": ";".join(overrides)}
    with ros([]), node_process(module, parameters | more, ["--log-level", "error"]) as child:
        driver = Driver(load_game(config, overrides), child.pid)
        driver.drive(500, 0.5)
        yield driver
        driver.node.destroy_node()


def _encode(setup: Setup, encoder: Encoder, publishers: dict[str, Any]) -> list[list[_Input]]:
    """Return the messages of each simulated sample."""
    stamped = {topic.name: hasattr(message_class(topic.type), "header") for topic in encoder.topics}
    by_sample = itertools.groupby(encoder.messages(setup.simulate()), lambda message: message[1])
    return [
        [_Input(publishers[topic], data, stamped[topic]) for topic, _, data in messages]
        for _, messages in by_sample
    ]
