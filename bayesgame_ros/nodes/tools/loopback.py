"""Tries ROS's middleware, by passing a message between two participants on this machine."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import rclpy
from rclpy.executors import SingleThreadedExecutor
from std_msgs.msg import String

_TOPIC = f"bayesgame_doctor_{os.getpid()}"
_PATIENCE = 15.0  # Seconds. Discovery takes less than one, unless the machine is very busy.
_PERIOD = 0.05  # Seconds between two messages.


def message_arrives() -> bool:
    """Return whether one participant discovers another, and receives its message."""
    received: list[Any] = []
    with _participant("talker") as talker, _participant("listener") as listener:
        publisher = talker.create_publisher(String, _TOPIC, 1)
        listener.create_subscription(String, _TOPIC, received.append, 1)
        executor = SingleThreadedExecutor(context=listener.context)
        executor.add_node(listener)
        deadline = time.monotonic() + _PATIENCE
        while not received and time.monotonic() < deadline:
            publisher.publish(String())
            executor.spin_once(timeout_sec=_PERIOD)
        executor.shutdown()
    return bool(received)


@contextmanager
def _participant(name: str) -> Iterator[Any]:
    """Yield a node in a context of its own, since nodes that share one need no discovery."""
    context = rclpy.Context()
    rclpy.init(args=[], context=context)
    try:
        node = rclpy.create_node(name, context=context)
        yield node
        node.destroy_node()
    finally:
        context.try_shutdown()
