"""All that rests on private parts of rclpy. Each use has a fallback for other versions."""

import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cache
from importlib import metadata
from typing import Any

from rclpy.executors import TimeoutException
from rclpy.qos import QoSProfile, ReliabilityPolicy

KNOWN_VERSIONS = range(3, 10)
"""The major versions whose private parts are known: Humble to Kilted."""

_MOST_CALLBACKS = 16  # In one turn of the executor.


@cache
def version() -> str:
    """Return rclpy's version, or nothing if its installation does not say."""
    try:
        return metadata.version("rclpy")
    except metadata.PackageNotFoundError:
        return ""


@cache
def are_known() -> bool:
    """Return whether the private parts are where this module expects them."""
    if version() and int(version().partition(".")[0]) not in KNOWN_VERSIONS:
        return False
    try:
        library = _compiled_library()
        return hasattr(library, "WaitSet") and hasattr(library.Subscription, "take_message")
    except (ImportError, AttributeError):
        return False


def deliver_in_order(node: Any, end: int) -> None:
    """Deliver the node's messages in the order of their arrival, until the monotonic time `end`."""
    subscriptions = list(node.subscriptions)
    with ExitStack() as stack:
        handles = [subscription.handle for subscription in subscriptions]
        waiter = _compiled_library().WaitSet(len(handles), 0, 0, 0, 0, 0, node.context.handle)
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


def run_ready_callbacks(executor: Any) -> None:
    """Run the timers and services that are due, without waiting for any."""
    with suppress(TimeoutException):
        for _ in range(_MOST_CALLBACKS):
            task = executor.wait_for_ready_callbacks(timeout_sec=0)[0]
            task()
            if error := task.exception():
                raise error


def catch_invalid_transitions(node: Any, report: Callable[[RuntimeError], None]) -> None:
    """Before Kilted, rclpy raises in the lifecycle's service, which would end the process.

    A version that keeps the service elsewhere is left to itself.
    """
    service = getattr(node, "_service_change_state", None)
    if service is None:
        return
    change_state = service.callback

    def guarded(request: Any, response: Any) -> Any:
        try:
            return change_state(request, response)
        except RuntimeError as error:
            report(error)
            response.success = False
            return response

    service.callback = guarded


def keep_every_tick(node: Any, depth: int) -> None:
    """Queue the ticks of /clock as deeply as the inputs, so that both are delivered in order.

    rclpy keeps only the newest tick, which would give a whole backlog of messages one time.
    """
    source: Any = getattr(node, "_time_source", None)
    own = getattr(source, "_clock_sub", None)
    if own is None or own.qos_profile.depth == depth or not are_known():
        return
    qos = QoSProfile(depth=depth, reliability=ReliabilityPolicy.BEST_EFFORT)
    node.destroy_subscription(own)
    source._clock_sub = node.create_subscription(own.msg_type, own.topic, own.callback, qos)


def _compiled_library() -> Any:
    from rclpy.impl.implementation_singleton import rclpy_implementation

    return rclpy_implementation


def _wants_info(subscription: Any) -> bool:
    """Humble's subscriptions have no such attribute, and their callbacks never get the info."""
    return getattr(getattr(subscription, "_callback_type", None), "name", "") == "WithMessageInfo"
