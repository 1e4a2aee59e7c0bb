"""Follows the topic of the planned reference, for `forecast.reference: preview`."""

from collections.abc import Callable
from typing import Any, NamedTuple

from bayesgame_ros.config import Setup
from bayesgame_ros.errors import InputError
from bayesgame_ros.findings import Finding
from bayesgame_ros.forecast.plan import Plan
from bayesgame_ros.nodes.support.parameters import StartParameters
from bayesgame_ros.nodes.support.runtime import create_steady_timer, message_class
from bayesgame_ros.nodes.topics.decoding import UnreadableError, decode_with_rclpy
from bayesgame_ros.nodes.topics.subscribing import MatchingSubscription

_MATCHING_PERIOD = 0.5  # Seconds between two looks at the publishers, which may start later.


class _Received(NamedTuple):
    message: Any
    """It is None if it could not be decoded."""
    sample_stamp: int
    """The stamp of the newest sample when the message came."""


class PlanInput(MatchingSubscription):
    """The main thread only keeps the newest message. The forecast's thread reads it, in `plan`."""

    def __init__(self, node: Any, setup: Setup) -> None:
        self.sample_stamp = 0
        """The stamp of the newest sample, from which a plan without a stamp starts."""
        self._reader = setup.plan_reader
        self._newest: _Received | None = None
        self._last_read: _Received | None = None
        self._plan: Plan | None = None
        self._why_no_plan = "none has come"
        super().__init__(
            node,
            setup.file.signals.plan.topic,
            type_name=None,
            parameters=StartParameters(queue_depth=1),
            fetch_latched=True,
        )
        self._timer = create_steady_timer(node, _MATCHING_PERIOD, self.match_publishers)

    def plan(self) -> Plan | None:
        """Return the plan of the newest message, if it holds a usable one."""
        newest = self._newest
        if newest and newest is not self._last_read:
            self._read(newest)
        return self._plan

    def findings(self) -> list[Finding]:
        """Return why there is no plan to go by, if that is so."""
        reason = self.mismatch or self._why_no_plan
        if not reason:
            return []
        text = f"The plan on {self.name} is not used: {reason}."
        return [Finding("plan_not_used", text, subject=self.name)]

    def close(self) -> None:
        self._node.destroy_timer(self._timer)
        super().close()

    def _make_callback(self, type_name: str) -> Callable[..., None]:
        self._message_type = message_class(type_name)
        return self._keep

    def _keep(self, data: bytes) -> None:
        try:
            message = decode_with_rclpy(data, self._message_type)
        except UnreadableError as error:
            self.unreadable.add(self.name, str(error))
            message = None  # It may have been meant to replace the plan, so that ends.
        self._newest = _Received(message=message, sample_stamp=self.sample_stamp)

    def _read(self, received: _Received) -> None:
        try:
            if received.message is None:
                raise InputError("its newest message cannot be decoded")
            self._plan = self._reader.read(received.message, received.sample_stamp)
            self._why_no_plan = ""
        except InputError as error:
            self._plan = None
            self._why_no_plan = str(error)
        self._last_read = received
