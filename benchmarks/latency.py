"""The node under load: this process publishes all inputs, and times the posteriors that return."""

import gc
import struct
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import psutil
from rcl_interfaces.srv import SetParameters
from rclpy.node import Node
from rclpy.parameter import Parameter

from bayesgame_ros import msg
from bayesgame_ros.config import Setup, load_game
from bayesgame_ros.config.mapping_builder import posterior_topic
from bayesgame_ros.nodes.demo import keep_local, process
from bayesgame_ros.nodes.runtime import message_class, ros
from bayesgame_ros.nodes.spinning import serve_subscriptions, spin
from bayesgame_ros.numerics import Array
from bayesgame_ros.signals.encoding import Encoder

ESTIMATOR = "bayesgame_ros.nodes.estimator"


class Load(NamedTuple):
    latencies: Array
    """Seconds from just before a sample's last input was published until its posteriors came."""
    lost: int
    rate: float
    """The rate that this process really published at."""
    forecasts: int
    memory_growth: float


class Driver:
    def __init__(self, setup: Setup, pid: int) -> None:
        self.node, self._child = Node("driver"), psutil.Process(pid)
        encoder = Encoder(setup.mapping)
        self._outputs = [
            self.node.create_publisher(message_class(topic.type), topic.name, 2000)
            for topic in encoder.topics
        ]
        self._data = [data for _, _, data in encoder.messages(setup.simulate())]
        self._arrivals: list[tuple[int, bytes]] = []
        self._sent = self._used = self._forecasts = 0
        *others, last = (posterior_topic("bayesgame", role.name) for role in setup.game.roles)
        for topic in others:
            self.node.create_subscription(msg.Posterior, topic, lambda data: None, 2000, raw=True)
        self.node.create_subscription(msg.Posterior, last, self._note, 2000, raw=True)
        self.node.create_subscription(msg.Forecast, "bayesgame/forecast", self._count, 10, raw=True)
        self._parameters = self.node.create_client(SetParameters, "bayesgame/set_parameters")
        deadline = time.monotonic() + 180
        while not all(output.get_subscription_count() for output in self._outputs):
            if time.monotonic() > deadline:
                raise TimeoutError("the node did not start")
            time.sleep(0.05)
        self._drain()

    def drive(self, rate: float, seconds: float) -> Load:
        self._arrivals, self._forecasts, before = [], 0, self._child.memory_info().rss
        count, width, sent = round(rate * seconds), len(self._outputs), []
        gc.disable()
        start = time.monotonic_ns()
        for k in range(count):
            first = self._sent * width % len(self._data)
            for output, data in zip(self._outputs, self._data[first : first + width]):
                moment = time.monotonic_ns()
                output.publish(data)
            sent.append(moment)
            self._sent += 1
            serve_subscriptions(self.node, start + round((k + 1) * 1e9 / rate))
        gc.enable()
        achieved = count * 1e9 / (time.monotonic_ns() - start)
        self._drain(count)
        came: dict[int, int] = {}
        for moment, head in self._arrivals:
            came.setdefault(_samples(head) - self._used - 1, moment)
        used = max(came, default=-1) + 1  # The last sample's posterior comes at any publish_rate.
        self._used += used
        latencies = np.array([came[k] - sent[k] for k in range(used) if k in came]) / 1e9
        return Load(
            latencies,
            count - used,
            achieved,
            self._forecasts,
            self._child.memory_info().rss / before,
        )

    def percentiles(self) -> Array:
        return np.percentile(self.drive(1000, 2).latencies, [50, 99])

    def set_forecast_rate(self, rate: int) -> None:
        change = Parameter("forecast.rate", value=rate).to_parameter_msg()
        self._parameters.wait_for_service()
        reply = self._parameters.call_async(SetParameters.Request(parameters=[change]))
        spin(self.node, reply.done)
        assert reply.result().results[0].successful

    def _drain(self, expected: int = 2**31) -> None:
        seen = -1
        while seen < len(self._arrivals) and self._taken() < expected:
            seen = len(self._arrivals)
            serve_subscriptions(self.node, time.monotonic_ns() + 900_000_000)

    def _taken(self) -> int:
        return _samples(self._arrivals[-1][1]) - self._used if self._arrivals else 0

    def _note(self, data: bytes) -> None:
        self._arrivals.append((time.monotonic_ns(), data[:64]))

    def _count(self, data: bytes) -> None:
        self._forecasts += 1


@contextmanager
def driven(
    module: str,
    config: str = "lq",
    overrides: Sequence[str] = (),
    forecast_rate: int = 0,
    **more: object,
) -> Iterator[Driver]:
    keep_local()
    overrides = ["simulation.rate=1000", f"forecast.rate={forecast_rate}", *overrides]
    parameters: dict[str, object] = {"config": config, "overrides": ";".join(overrides)}
    with ros([]), process(module, parameters | more, ["--log-level", "error"]) as child:
        driver = Driver(load_game(config, overrides), child.pid)
        driver.drive(500, 0.5)
        yield driver
        driver.node.destroy_node()


def measure(rounds: int = 3, turns: int = 4) -> dict[str, float]:
    """At 1 kHz with the default estimator, in turns of two seconds.

    A percentile is the median over the turns, so that one stall of the machine cannot set it.
    """
    relay, plain, forecasting = [], [], []
    for _ in range(rounds):
        with driven("benchmarks.relay") as driver:
            relay += [driver.percentiles() for _ in range(turns)]
        with driven(ESTIMATOR) as driver:
            for _ in range(turns):
                driver.set_forecast_rate(0)
                plain.append(driver.percentiles())
                driver.set_forecast_rate(10)
                forecasting.append(driver.percentiles())
    (baseline, _), (_, without), (median, tail) = np.median([relay, plain, forecasting], axis=1)
    return {"latency_vs_relay": median / baseline, "p99_with_vs_without_forecast": tail / without}


def _samples(head: bytes) -> int:
    """A Posterior's sample count. Its CDR starts with a stamp, two strings, and that uint64."""
    position = 8
    for _ in range(2):
        position += -position % 4
        position += 4 + struct.unpack_from("<I", head, 4 + position)[0]
    return int(struct.unpack_from("<Q", head, 4 + position + -position % 8)[0])
