"""Spins a node quickly enough for several topics at 1 kHz.

rclpy's SingleThreadedExecutor rebuilds a wait set of every service and timer for each message. Its
EventsExecutor is missing from Humble, and withholds a message's arrival time and sequence number.
So subscriptions get a lean loop of their own, and the executor serves the rest between its turns.
That loop needs private parts of rclpy. Where those are not known, the executor serves everything.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from rclpy.executors import SingleThreadedExecutor

from bayesgame_ros.nodes.support import rclpy_internals

_LONGEST_TURN = 50_000_000  # Nanoseconds that a service call may have to wait.


def spin(node: Any, done: Callable[[], bool]) -> None:
    """Run the node's callbacks on this thread until `done()`."""
    with _executor_of(node) as executor:
        if rclpy_internals.are_known():
            while not done():
                serve_subscriptions(node, time.monotonic_ns() + _time_to_next_timer(node))
                rclpy_internals.run_ready_callbacks(executor)
        else:
            node.get_logger().warning(
                f"rclpy {rclpy_internals.version()} has not been tested with bayesgame_ros, so its "
                "stock executor is used, which may lose messages at 1 kHz. Use Humble to Kilted, "
                "or a newer bayesgame_ros.",
                once=True,
            )
            while not done():
                executor.spin_once(timeout_sec=_LONGEST_TURN / 1e9)


def serve_subscriptions(node: Any, end: int) -> None:
    """Deliver messages until the monotonic time `end`, in nanoseconds."""
    if not list(node.subscriptions):
        time.sleep(max(end - time.monotonic_ns(), 0) / 1e9)
    elif rclpy_internals.are_known():
        rclpy_internals.deliver_in_order(node, end)
    else:
        with _executor_of(node) as executor:
            while (left := end - time.monotonic_ns()) > 0:
                executor.spin_once(timeout_sec=left / 1e9)


def _time_to_next_timer(node: Any) -> int:
    waits = [timer.time_until_next_call() for timer in node.timers]
    return min([_LONGEST_TURN, *(wait for wait in waits if wait is not None)])


@contextmanager
def _executor_of(node: Any) -> Iterator[Any]:
    executor = SingleThreadedExecutor(context=node.context)
    executor.add_node(node)
    try:
        yield executor
    finally:
        executor.remove_node(node)
        executor.shutdown()
