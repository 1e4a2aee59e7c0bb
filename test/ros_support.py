import itertools
import os
import random
import subprocess
import time
from contextlib import ExitStack, contextmanager

from diagnostic_msgs.msg import DiagnosticArray
from rcl_interfaces.srv import SetParameters
from rclpy.node import Node
from rclpy.parameter import Parameter
from std_srvs.srv import Trigger

from bayesgame_ros import msg
from bayesgame_ros.nodes.demo import keep_local, process
from bayesgame_ros.nodes.runtime import latched, message_class, ros
from bayesgame_ros.nodes.spinning import serve_subscriptions, spin
from bayesgame_ros.signals.encoding import Encoder

_DOMAINS = itertools.cycle(random.sample(range(20, 100), 80))


@contextmanager
def open_graph(folder):
    keep_local(next(_DOMAINS))
    with ros([]), ExitStack() as stack:
        graph = Graph(stack, folder)
        stack.callback(graph.node.destroy_node)
        try:
            yield graph
        finally:
            print(graph.log())


class Graph:
    def __init__(self, stack, folder):
        self.node, self._stack, self._log = Node(f"test_{os.getpid()}"), stack, folder / "nodes.log"
        self._output = stack.enter_context(self._log.open("a"))
        self.diagnostics = self.collect(DiagnosticArray, "/diagnostics")

    def start(self, executable="estimator", arguments=(), **parameters):
        module = f"bayesgame_ros.nodes.{executable}"
        started = process(
            module, parameters, arguments, stdout=self._output, stderr=subprocess.STDOUT
        )
        return self._stack.enter_context(started)

    def log(self):
        return self._log.read_text()

    def collect(self, kind, topic, qos=2000):
        received = []
        self.node.create_subscription(kind, topic, lambda message: received.append(message), qos)
        return received

    def posteriors(self, player, estimator="bayesgame"):
        """Collects them, and returns once the estimator has published its first."""
        received = self.collect(msg.Posterior, f"{estimator}/posterior/{player}", latched(2000))
        self.until(lambda: received)
        return received

    def until(self, condition, patience=120):
        deadline = time.monotonic() + patience
        spin(self.node, lambda: condition() or time.monotonic() > deadline)
        assert condition()

    def wait(self, seconds):
        serve_subscriptions(self.node, time.monotonic_ns() + round(seconds * 1e9))

    def call(self, service, kind=Trigger, **fields):
        client = self.node.create_client(kind, f"bayesgame/{service}")
        assert client.wait_for_service(120)
        self.wait(0.2)  # The reply's path is discovered a moment later.
        reply = client.call_async(kind.Request(**fields))
        self.until(reply.done, 60)
        self.node.destroy_client(client)
        return reply.result()

    def set(self, name, value):
        change = Parameter(name, value=value).to_parameter_msg()
        return self.call("set_parameters", SetParameters, parameters=[change]).results[0]

    def status(self, part, condition=lambda status: True):
        """The first diagnostic status from now on that meets the condition, and its values."""

        def found():
            statuses = (status for array in self.diagnostics for status in array.status)
            return next((s for s in statuses if s.name.endswith(part) and condition(s)), None)

        self.wait(0.05)
        self.diagnostics.clear()
        self.until(found, 60)
        return found(), {pair.key: pair.value for pair in found().values}

    def publishers(self, setup, qos=2000, rename=lambda topic: topic):
        """Publishers of the game's topics, once the estimator has subscribed to all of them."""
        publishers = {
            topic.name: self.node.create_publisher(
                message_class(topic.type), rename(topic.name), latched() if topic.latched else qos
            )
            for topic in Encoder(setup.mapping).topics
        }
        self.until(lambda: all(p.get_subscription_count() for p in publishers.values()))
        self.wait(1.2)  # By then the estimator has looked at the publishers' QoS.
        return publishers

    def send(self, publishers, messages, speed=1.0):
        began, first = time.monotonic(), None
        for topic, stamp, data in messages:
            first = stamp if first is None else first
            if (ahead := began + (stamp - first) / 1e9 / speed - time.monotonic()) > 0:
                self.wait(ahead)
            publishers[topic].publish(data)
