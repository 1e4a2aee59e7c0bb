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

from bayesgame_ros.findings import Finding
from bayesgame_ros.nodes.support import rclpy_internals
from bayesgame_ros.numerics import NANOSECONDS

_LONGEST_TURN = 50_000_000  # Nanoseconds that a service call may have to wait.


def spin(node: Any, is_done: Callable[[], bool]) -> None:
    """Run the node's callbacks on this thread until `is_done()`."""
    with _open_executor(node) as executor:
        if rclpy_internals.are_known():
            while not is_done():
                serve_subscriptions(node, time.monotonic_ns() + _length_of_turn(node))
                rclpy_internals.run_ready_callbacks(executor)
        else:
            node.get_logger().warning(_rclpy_untested().text, once=True)
            while not is_done():
                executor.spin_once(timeout_sec=_LONGEST_TURN / NANOSECONDS)


def serve_subscriptions(node: Any, end: int) -> None:
    """Deliver messages until the monotonic time `end`, in nanoseconds."""
    if not list(node.subscriptions):
        time.sleep(_seconds_until(end))
    elif rclpy_internals.are_known():
        rclpy_internals.deliver_in_order(node, end)
    else:
        with _open_executor(node) as executor:
            while time.monotonic_ns() < end:
                executor.spin_once(timeout_sec=_seconds_until(end))


def _seconds_until(end: int) -> float:
    return max(end - time.monotonic_ns(), 0) / NANOSECONDS


def _length_of_turn(node: Any) -> int:
    """Return the nanoseconds for which subscriptions may be served before a timer is due."""
    length = _LONGEST_TURN
    for timer in node.timers:
        wait = timer.time_until_next_call()
        if wait is not None:  # A cancelled timer has none.
            length = min(length, wait)
    return length


def _rclpy_untested() -> Finding:
    text = (
        f"rclpy {rclpy_internals.version()} has not been tested with bayesgame_ros, so its "
        "stock executor is used, which may lose messages at 1 kHz. Use Humble to Kilted, "
        "or a newer bayesgame_ros."
    )
    return Finding("rclpy_untested", text)


@contextmanager
def _open_executor(node: Any) -> Iterator[Any]:
    executor = SingleThreadedExecutor(context=node.context)
    executor.add_node(node)
    try:
        yield executor
    finally:
        executor.remove_node(node)
        executor.shutdown()
