"""Publishes serialised messages at the pace of their times: for `play` and the simulated robot."""

import itertools
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from rclpy.node import Node
from rosgraph_msgs.msg import Clock

from bayesgame_ros.config import Setup
from bayesgame_ros.errors import InputError
from bayesgame_ros.io.bags.bag_log import BagLog
from bayesgame_ros.io.bags.storage import Message, Topic
from bayesgame_ros.io.logs import Log, Samples, open_log
from bayesgame_ros.io.messages.encoding import Encoder, set_stamp
from bayesgame_ros.io.messages.message_types import decoder, store_with
from bayesgame_ros.nodes.support.runtime import latched, message_class, ros
from bayesgame_ros.numerics import NANOSECONDS

_OWN_TOPICS = ("clock", "rosout", "parameter_events")


class Playback:
    def __init__(self, node: Any, topics: Iterable[Topic], stopped: Callable[[], bool]) -> None:
        self._node, self._stopped = node, stopped
        self._publishers = {
            topic.name: node.create_publisher(
                message_class(topic.type), topic.name, latched() if topic.latched else 2000
            )
            for topic in topics
        }

    def wait_for_subscribers(self, count: int, topics: Callable[[Iterable[bool]], bool]) -> None:
        """Until `any` or `all` of the topics have `count` subscribers, and a little longer."""
        if count:
            self._node.get_logger().info("Waiting for subscribers.")
        publishers = self._publishers.values()
        while not self._stopped() and not topics(
            p.get_subscription_count() >= count for p in publishers
        ):
            time.sleep(0.02)
        time.sleep(0.5)  # The other side may need longer to see the match.

    def play(self, messages: Iterable[Message], speed: float, clock: Any = None) -> None:
        tick, began, elapsed, before = Clock(), time.monotonic(), 0.0, None
        for topic, stamp, data in messages:
            if stamp != before:
                elapsed += (
                    max(stamp - (stamp if before is None else before), 0) / NANOSECONDS / speed
                )
                while (wait := began + elapsed - time.monotonic()) > 0 and not self._stopped():
                    time.sleep(min(wait, 0.1))
                if clock:
                    set_stamp(tick.clock, stamp)
                    clock.publish(tick)
            if self._stopped():
                return
            before = stamp
            self._publishers[topic].publish(data)
        time.sleep(0.3)  # Lets reliable subscribers fetch what they missed.


def play_log(path: Path, setup: Setup | None, speed: float, loop: bool, wait: bool) -> None:
    with ros([]) as stop, (setup.open_log if setup else open_log)(path) as log:
        node = Node("bayesgame_play")
        topics, messages = _source(log, setup, node.get_logger().warning)
        playback, clock = (
            Playback(node, topics, stop.is_set),
            node.create_publisher(Clock, "/clock", 10),
        )
        playback.wait_for_subscribers(int(wait), any)
        playback.play(messages(), speed, clock)
        while loop and not stop.is_set():
            playback.play(messages(), speed, clock)
        for warning in log.warnings:
            node.get_logger().warning(warning)
        node.destroy_node()


def _source(
    log: Log, setup: Setup | None, warn: Callable[[str], object]
) -> tuple[Sequence[Topic], Callable[[], Iterator[Message]]]:
    if isinstance(log, BagLog):
        bag, topics = log, {}
        for topic in bag.topics.values():
            try:
                if topic.name.lstrip("/") not in _OWN_TOPICS:
                    message_class(topic.type)
                    topics[topic.name] = topic
            except InputError as error:
                warn(f"Leaving out {topic.name}: {error}")
        if not topics:
            raise InputError("it has no topic of an installed type; source the types' workspace")
        return list(topics.values()), lambda: _as_cdr(bag.messages(topics), topics)
    if setup is None:
        raise InputError("a table needs --config, which says on which topics its columns go")
    encoder, mapping = Encoder(setup.mapping, frame=setup.file.view.frame), setup.mapping
    Samples(log, mapping)  # Reports a missing column now, and not after waiting.

    def messages() -> Iterator[Message]:
        samples = iter(Samples(log, mapping))
        first = list(itertools.islice(samples, 1))
        shift = max(NANOSECONDS - first[0].stamp, 0) if first else 0  # A clock at 0 is no clock.
        moved = (s._replace(stamp=s.stamp + shift) for s in itertools.chain(first, samples))
        return encoder.messages(moved)

    return encoder.topics, messages


def _as_cdr(messages: Iterable[Message], topics: dict[str, Topic]) -> Iterator[Message]:
    old = {name: decoder(topic) for name, topic in topics.items() if topic.encoding == "ros1"}
    for name, stamp, data in messages:
        if name in old:
            kind = topics[name].type
            data = bytes(store_with(kind).serialize_cdr(old[name](data), kind))
        yield name, stamp, data
