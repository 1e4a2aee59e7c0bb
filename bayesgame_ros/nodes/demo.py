"""Runs the simulated robot and the estimator as processes, and records them over DDS."""

import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from rclpy.node import Node
from rclpy.serialization import deserialize_message

from bayesgame_ros import msg
from bayesgame_ros.config import Setup
from bayesgame_ros.config.mapping_builder import habits_topic, posterior_topic
from bayesgame_ros.errors import InputError
from bayesgame_ros.io.bags.storage import Topic
from bayesgame_ros.io.messages.encoding import Encoder
from bayesgame_ros.io.results import (
    FORECAST_TYPE,
    HABITS_TYPE,
    POSTERIOR_TYPE,
    summarise_habits,
)
from bayesgame_ros.io.writers import BagWriter
from bayesgame_ros.nodes.support.domain import apart
from bayesgame_ros.nodes.support.runtime import latched, message_class, ros
from bayesgame_ros.nodes.support.spinning import spin
from bayesgame_ros.nodes.topics.inputs import HAS_MESSAGE_INFO

_BYTES_PER_SECOND = 4e6  # Of posteriors, beyond which only some are published and recorded.


def keep_local(domain: int | None = None) -> None:
    """Keep this process and its children on this machine, in a domain of their own."""
    os.environ.update(apart(domain))


@contextmanager
def process(
    module: str, parameters: dict[str, object], arguments: Sequence[str] = (), **options: Any
) -> Iterator["subprocess.Popen[Any]"]:
    """A node in a process of its own, which is ended as Ctrl-C would end it."""
    command = [sys.executable, "-m", module, "--ros-args", *arguments]
    for name, value in parameters.items():
        quoted = "'" + value.replace("'", "''") + "'" if isinstance(value, str) else value
        command += ["-p", f"{name}:={quoted}"]
    with subprocess.Popen(command, **options) as child:
        try:
            yield child
        finally:
            child.send_signal(signal.SIGINT)
            try:
                child.wait(20)
            except subprocess.TimeoutExpired:
                child.kill()


def run_demo(
    setup: Setup,
    parameters: dict[str, object],
    seed: int,
    bag: Path,
    on_progress: Callable[[float], None],
) -> dict[str, dict[str, Any]]:
    """For each player, the mean, std, habits and warnings that the node published last."""
    inputs = Encoder(setup.mapping).topics
    players = [posterior_topic("bayesgame", role.name) for role in setup.game.roles]
    results = [Topic(name, POSTERIOR_TYPE) for name in players]
    habits = [habits_topic("bayesgame", role.name) for role in setup.game.roles]
    results += [Topic(name, HABITS_TYPE) for name in habits]
    results.append(Topic("bayesgame/forecast", FORECAST_TYPE))
    # Stored under other names, so that playing the bag does not mix them with a live node's.
    stored = {topic.name: topic for topic in inputs}
    stored |= {topic.name: topic._replace(name=f"recorded/{topic.name}") for topic in results}
    duration = sum(episode.duration + episode.pause for episode in setup.episodes)
    last: dict[str, bytes] = {}
    moments: dict[str, float] = {}
    size = sum(8 * role.size**2 for role in setup.game.roles)
    crowded = size * setup.file.simulation.rate > _BYTES_PER_SECOND
    thinned = {"publish_rate": _BYTES_PER_SECOND / size / 2 * crowded}
    quiet = ["--log-level", "error"]
    with (
        ros([]) as stop,
        closing(BagWriter(bag, stored.values())) as writer,
        process("bayesgame_ros.nodes.estimator", parameters | thinned, quiet) as estimator,
        process(
            "bayesgame_ros.nodes.robot", parameters | {"seed": seed, "subscribers": 2}, quiet
        ) as robot,
    ):
        node = Node("bayesgame_recorder")

        def recorder(name: str) -> Callable[..., None]:
            def record(data: bytes, info: dict[str, Any]) -> None:
                last[name] = data
                writer.write(
                    stored[name].name, info.get("received_timestamp") or time.time_ns(), data
                )

            return record if HAS_MESSAGE_INFO else lambda data: record(data, {})

        def done() -> bool:
            now = time.monotonic()
            if setup.mapping.streams[0].topic in last:
                on_progress(min((now - moments.setdefault("start", now)) / duration, 1.0))
            if robot.poll() or estimator.poll() is not None:
                return True
            ended = robot.poll() is not None and now - moments.setdefault("end", now) > 1.2
            return ended or stop.is_set()

        for name, topic in stored.items():
            qos = latched() if topic.latched else 2000
            node.create_subscription(message_class(topic.type), name, recorder(name), qos, raw=True)
        spin(node, done)
        node.destroy_node()
        if stop.is_set():
            raise KeyboardInterrupt
        if robot.poll() or estimator.poll() is not None or not last.keys() >= {*players, *habits}:
            raise InputError("a node of the demo failed; its message is above")
    messages = [deserialize_message(last[name], msg.Posterior) for name in players]
    found = [summarise_habits(deserialize_message(last[name], msg.Habits)) for name in habits]
    return {
        m.player: {"mean": m.mean, "std": m.std, "habits": own, "warnings": m.warnings}
        for m, own in zip(messages, found)
    }
