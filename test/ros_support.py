import itertools
import math
import os
import random
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path
from unittest import mock

from diagnostic_msgs.msg import DiagnosticArray
from rcl_interfaces.srv import SetParameters
from rclpy.node import Node
from rclpy.parameter import Parameter
from rosgraph_msgs.msg import Clock
from std_srvs.srv import Trigger

from bayesgame_ros import msg
from bayesgame_ros.io.messages.encoding import Encoder, set_stamp
from bayesgame_ros.io.messages.fields import header_stamp
from bayesgame_ros.nodes.demo import keep_local, process
from bayesgame_ros.nodes.support.runtime import latched, message_class, ros
from bayesgame_ros.nodes.support.spinning import serve_subscriptions, spin

_DOMAINS = itertools.cycle(random.sample(range(20, 100), 80))
_RESENDING = {"FASTDDS_DEFAULT_PROFILES_FILE": str(Path(__file__).with_name("quick_resending.xml"))}
PATIENCE = 120  # Seconds. It only ends a test that hangs; no test may rely on being quicker.


@contextmanager
def open_graph(folder):
    keep_local(next(_DOMAINS))
    with ros([]), ExitStack() as stack:
        with mock.patch.dict(os.environ, _RESENDING):
            graph = Graph(stack, folder)  # The nodes that it starts keep the defaults.
        stack.callback(graph.node.destroy_node)
        try:
            yield graph
        finally:
            print(graph.log())


def values_of(status):
    return {pair.key: pair.value for pair in status.values}


def _offer(endpoint):
    return endpoint.qos_profile.reliability, endpoint.qos_profile.durability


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

    def start_here(self, **parameters):
        """An estimator in this process, which does nothing unless the test lets it."""
        from bayesgame_ros.nodes.estimator_node import EstimatorNode

        overrides = [Parameter(name, value=value) for name, value in parameters.items()]
        node = EstimatorNode(parameter_overrides=overrides)
        self._stack.callback(node.destroy_node)
        return node

    def play(self, log, *options):
        """Runs `bayesgame play` to its end, which must be a good one."""
        command = [sys.executable, "-m", "bayesgame_ros.cli", "play", log, *options]
        player = self._stack.enter_context(subprocess.Popen(command, env=os.environ | _RESENDING))
        self._stack.callback(player.kill)
        self.until(lambda: player.poll() is not None)
        assert player.returncode == 0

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

    def until(self, condition, node=None):
        """Spins the test's node, or the given one, until the condition holds."""
        deadline = time.monotonic() + PATIENCE
        spin(node or self.node, lambda: condition() or time.monotonic() > deadline)
        assert condition()

    def wait(self, seconds):
        """For pacing. To await something, use `until`."""
        serve_subscriptions(self.node, time.monotonic_ns() + round(seconds * 1e9))

    def call(self, service, kind=Trigger, **fields):
        client = self.node.create_client(kind, f"bayesgame/{service}")
        assert client.wait_for_service(PATIENCE)
        # Readers are discovered in order. Once a newer one is served, the reply's is known too.
        heard = []
        newer = self.node.create_subscription(
            msg.Health, "bayesgame/health", lambda message: heard.append(message), latched()
        )
        self.until(lambda: heard)
        self.node.destroy_subscription(newer)
        reply = client.call_async(kind.Request(**fields))
        self.until(reply.done)
        self.node.destroy_client(client)
        return reply.result()

    def set(self, name, value):
        change = Parameter(name, value=value).to_parameter_msg()
        return self.call("set_parameters", SetParameters, parameters=[change]).results[0]

    def status(self, part, condition=lambda status: True):
        """The next diagnostic status that meets the condition, and its values.

        It may have been on its way already, so the condition must tell it from an outdated one.
        """

        def found():
            statuses = (status for array in self.diagnostics for status in array.status)
            return next((s for s in statuses if s.name.endswith(part) and condition(s)), None)

        self.wait(0.05)
        self.diagnostics.clear()
        self.until(found)
        return found(), values_of(found())

    def accounted(self, count):
        """The estimator's status and values, once it has used or dropped so many samples."""

        def complete(status):
            values = values_of(status)
            return int(values["samples used"]) + int(values["samples dropped"]) >= count

        return self.status("estimator", complete)

    def publishers(self, setup, qos=2000, rename=lambda topic: topic):
        """Publishers of the game's topics, once the estimator is ready for all of them."""
        publishers = self.advertise(setup, qos, rename)
        self.matched(publishers)
        return publishers

    def advertise(self, setup, qos=2000, rename=lambda topic: topic):
        return {
            topic.name: self.node.create_publisher(
                message_class(topic.type),
                rename(topic.name),
                latched(2000) if topic.latched else qos,
            )
            for topic in Encoder(setup.mapping).topics
        }

    def matched(self, publishers):
        """Waits until the estimator has seen these publishers, and subscribed with their QoS."""

        def fits(publisher):
            offered = self.node.get_publishers_info_by_topic(publisher.topic_name)
            taken = self.node.get_subscriptions_info_by_topic(publisher.topic_name)
            same = set(map(_offer, offered)) == set(map(_offer, taken))
            return same and publisher.get_subscription_count()

        self.status("inputs", lambda status: "no publisher" not in status.message)
        self.until(lambda: all(map(fits, publishers.values())))

    def send(self, publishers, messages, speed=1.0):
        began, first = time.monotonic(), None
        for topic, stamp, data in messages:
            first = stamp if first is None else first
            if (ahead := began + (stamp - first) / 1e9 / speed - time.monotonic()) > 0:
                self.wait(ahead)
            publishers[topic].publish(data)

    def send_for_forecasts(self, publishers, messages, forecasts, rate):
        """Sends stamped messages, and awaits each forecast, so that a busy node skips none."""
        period = round(1e9 / rate)
        for beat, part in itertools.groupby(messages, lambda message: message[1] // period):
            self.send(publishers, part, speed=math.inf)
            self.until(lambda due=beat * period: forecasts and header_stamp(forecasts[-1]) >= due)

    def send_in_step(self, node, setup, messages):
        """Sends each message at its own time on /clock, to a node from `start_here`.

        The clock moves on only when the node has taken the message, so that the machine's speed
        plays no part. Returns the node's estimator, with all its solves done.
        """
        pipeline, publishers = node.pipeline, self.advertise(setup)
        clock, tick = self.node.create_publisher(Clock, "/clock", 1), Clock()
        self.until(lambda: all(p.get_subscription_count() for p in (clock, *publishers.values())))

        def serve_until(condition):
            deadline = time.monotonic() + PATIENCE
            while not condition():
                assert time.monotonic() < deadline
                serve_subscriptions(node, time.monotonic_ns() + 100_000)

        def has_ticked():
            if node.get_clock().now().to_msg() == tick.clock:
                return True
            clock.publish(tick)  # Again if need be, since /clock is taken at best effort.
            return False

        for count, (topic, stamp, data) in enumerate(messages, 1):
            set_stamp(tick.clock, stamp)
            serve_until(has_ticked)
            publishers[topic].publish(data)
            serve_until(lambda count=count: sum(s.received for s in pipeline.inputs) == count)
            if count % 1000 == 0:  # A solver that falls far behind leaves solves out.
                pipeline.estimator.settle()
        pipeline.aligner.flush()
        pipeline.estimator.settle()
        return pipeline.estimator
