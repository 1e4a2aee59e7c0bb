"""Spins a node quickly enough for several topics at 1 kHz.

rclpy's SingleThreadedExecutor rebuilds a wait set of every service and timer for each message. Its
EventsExecutor is missing from Humble, and withholds a message's arrival time and sequence number.
So subscriptions get a lean loop of their own, and the executor serves the rest between its turns.
"""

import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any

from rclpy.executors import SingleThreadedExecutor, TimeoutException
from rclpy.impl.implementation_singleton import rclpy_implementation

_LONGEST_TURN = 50_000_000  # Nanoseconds that a service call may have to wait.
_MOST_CALLBACKS = 16


def spin(node: Any, done: Callable[[], bool]) -> None:
    """Run the node's callbacks on this thread until `done()`."""
    executor = SingleThreadedExecutor(context=node.context)
    executor.add_node(node)
    try:
        while not done():
            waits = [timer.time_until_next_call() for timer in node.timers]
            turn = min([_LONGEST_TURN, *(wait for wait in waits if wait is not None)])
            serve_subscriptions(node, time.monotonic_ns() + turn)
            with suppress(TimeoutException):
                for _ in range(_MOST_CALLBACKS):
                    task = executor.wait_for_ready_callbacks(timeout_sec=0)[0]
                    task()
                    if error := task.exception():
                        raise error
    finally:
        executor.remove_node(node)
        executor.shutdown()


def serve_subscriptions(node: Any, end: int) -> None:
    """Deliver messages in the order of their arrival, until the monotonic time `end`."""
    subscriptions = list(node.subscriptions)
    if not subscriptions:
        time.sleep(max(end - time.monotonic_ns(), 0) / 1e9)
        return
    with ExitStack() as stack:
        handles = [subscription.handle for subscription in subscriptions]
        waiter = rclpy_implementation.WaitSet(len(handles), 0, 0, 0, 0, 0, node.context.handle)
        stack.callback(waiter.destroy_when_not_in_use)
        for handle in (waiter, *handles):
            stack.enter_context(handle)
        sources = [
            (each.handle.take_message, each.msg_type, each.raw, each.callback, _wants_info(each))
            for each in subscriptions
        ]
        while (left := end - time.monotonic_ns()) > 0:
            waiter.clear_entities()
            for handle in handles:
                waiter.add_subscription(handle)
            waiter.wait(left)
            heads = [
                (taken[1]["received_timestamp"], k, taken)
                for k, (take, kind, raw, _, _) in enumerate(sources)
                if waiter.is_ready("subscription", k) and (taken := take(kind, raw))
            ]
            while heads:
                heads.sort(reverse=True)
                _, k, taken = heads.pop()
                take, kind, raw, callback, wants_info = sources[k]
                callback(*taken[: 1 + wants_info])
                if time.monotonic_ns() < end and (taken := take(kind, raw)):
                    heads.append((taken[1]["received_timestamp"], k, taken))


def _wants_info(subscription: Any) -> bool:
    return getattr(getattr(subscription, "_callback_type", None), "name", "") == "WithMessageInfo"
