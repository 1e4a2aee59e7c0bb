"""Starts and ends a node's process."""

import array
import gc
import importlib
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import rclpy
from rclpy.clock import Clock, ClockType
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from rclpy.signals import SignalHandlerOptions
from threadpoolctl import threadpool_limits

from bayesgame_ros.errors import InputError
from bayesgame_ros.nodes.support.spinning import spin
from bayesgame_ros.numerics import Array
from bayesgame_ros.support.cache import cache_directory, is_writable


def latched(depth: int = 1) -> Any:
    """Reliable, and kept for subscribers that come later."""
    return QoSProfile(depth=depth, durability=DurabilityPolicy.TRANSIENT_LOCAL)


def pack(values: Array) -> "array.array[float]":
    """The form of a float64[] that rclpy takes without looking at each number."""
    return array.array("d", values.tobytes())


def message_class(name: str) -> Any:
    module, _, short = name.rpartition("/")
    try:
        return getattr(importlib.import_module(module.replace("/", ".")), short)
    except (ImportError, AttributeError, ValueError):
        raise InputError(
            f"the message type {name} is not installed; correct it, or source its workspace"
        ) from None


def every(node: Any, period: float, callback: Callable[[], None]) -> Any:
    """A timer that runs on, whatever simulated time does."""
    return node.create_timer(period, callback, clock=Clock(clock_type=ClockType.STEADY_TIME))


@contextmanager
def ros(arguments: Sequence[str] | None = None) -> Iterator[threading.Event]:
    """Initialise ROS. Ctrl-C and SIGTERM set the event, so that clean-up can still use ROS.

    Traffic stays on this machine unless the environment says otherwise, as a sourced ROS does.
    """
    os.environ.setdefault("ROS_AUTOMATIC_DISCOVERY_RANGE", "LOCALHOST")
    home = os.environ.get("ROS_HOME") or os.path.expanduser("~/.ros")
    if "ROS_LOG_DIR" not in os.environ and (
        home.startswith("~") or not is_writable(Path(home, "log"))
    ):
        os.environ["ROS_LOG_DIR"] = str(cache_directory() / "log")  # Or rclpy would not start.
    stop = threading.Event()
    numbers = signal.SIGINT, signal.SIGTERM
    before = [signal.signal(number, lambda *_: stop.set()) for number in numbers]
    rclpy.init(args=arguments, signal_handler_options=SignalHandlerOptions.NO)
    try:
        yield stop
    finally:
        rclpy.try_shutdown()
        if not stop.is_set():  # Otherwise a second Ctrl-C would cut the way out short.
            for number, handler in zip(numbers, before):
                signal.signal(number, handler)


def run(make: Callable[[], Node], work: Callable[[Any, Callable[[], bool]], None] = spin) -> None:
    """The `main` of a node. Bad input ends it with one message and status 2."""
    with ros() as stop:
        try:
            node = make()
            try:
                threadpool_limits(1)
                sys.setswitchinterval(1e-4)  # The update waits at most this long for the worker.
                gc.collect()
                gc.freeze()  # A full collection of all that was imported takes 100 ms.
                work(node, stop.is_set)
            finally:
                node.destroy_node()
        except InputError as error:
            print(f"error: {error}", file=sys.stderr)
            sys.exit(2)
