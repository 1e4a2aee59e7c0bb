"""Subscribes to a topic with the type and the QoS that its publishers use."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

from bayesgame_ros.errors import InputError
from bayesgame_ros.nodes.support.parameters import StartParameters
from bayesgame_ros.nodes.support.runtime import message_class
from bayesgame_ros.nodes.topics.receiving import LiveUnreadableMessages

try:
    from rclpy.event_handler import SubscriptionEventCallbacks
except ImportError:  # Humble has it under another name.
    from rclpy.qos_event import SubscriptionEventCallbacks


class _Request(NamedTuple):
    """What a subscription asks of the publishers."""

    type_name: str
    reliability: Any
    durability: Any


class MatchingSubscription(ABC):
    """A subscription that follows its publishers each time that `match_publishers` is called.

    Without a `type_name`, it takes the publishers' type. With `fetch_latched`, it also gets what
    they have latched before.
    """

    def __init__(
        self,
        node: Any,
        topic: str,
        type_name: str | None,
        parameters: StartParameters,
        fetch_latched: bool,
    ) -> None:
        self.name: str = node.resolve_topic_name(topic)
        """The topic's full name, after any remapping."""
        self.publisher_count = 0
        self.mismatch = ""
        """Why the publishers cannot be received, if that is so."""
        self.unreadable = LiveUnreadableMessages()
        self._node = node
        self._topic = topic
        self._type_name = type_name
        self._parameters = parameters
        self._fetch_latched = fetch_latched
        self._subscription: Any = None
        self._request: _Request | None = None
        self.match_publishers()

    def match_publishers(self) -> None:
        """Subscribe, or subscribe anew if the publishers now call for something else."""
        publishers = self._node.get_publishers_info_by_topic(self.name)
        self.publisher_count = len(publishers)
        if self._subscription and not publishers:
            return
        type_name = self._type_name or _first_type(publishers)
        if type_name is None:
            return
        request = _Request(
            type_name=type_name,
            reliability=self._choose_reliability(publishers),
            durability=self._choose_durability(publishers),
        )
        self.mismatch = _describe_mismatch(request, publishers)
        if request != self._request:
            try:
                self._subscribe(request)
            except InputError as error:
                self.mismatch = str(error)

    def close(self) -> None:
        self._unsubscribe()

    @abstractmethod
    def _make_callback(self, type_name: str) -> Callable[..., None]:
        """Return the callback for the bytes of messages of this type."""

    def _choose_reliability(self, publishers: Sequence[Any]) -> Any:
        wanted = self._parameters.reliability
        if wanted == "reliable" or (wanted == "auto" and _are_reliable(publishers)):
            return ReliabilityPolicy.RELIABLE
        return ReliabilityPolicy.BEST_EFFORT

    def _choose_durability(self, publishers: Sequence[Any]) -> Any:
        wanted = self._parameters.durability
        can_fetch = self._fetch_latched and _are_latched(publishers)
        if wanted == "transient_local" or (wanted == "auto" and can_fetch):
            return DurabilityPolicy.TRANSIENT_LOCAL
        return DurabilityPolicy.VOLATILE

    def _subscribe(self, request: _Request) -> None:
        message_type = message_class(request.type_name)
        qos = QoSProfile(
            depth=self._parameters.queue_depth,
            reliability=request.reliability,
            durability=request.durability,
        )
        self._unsubscribe()
        self._subscription = self._node.create_subscription(
            message_type,
            self._topic,
            self._make_callback(request.type_name),
            qos,
            raw=True,
            # A mismatch mends itself at the next look at the publishers, so it needs no warning.
            event_callbacks=SubscriptionEventCallbacks(use_default_callbacks=False),
        )
        self._request = request

    def _unsubscribe(self) -> None:
        if self._subscription:
            self._node.destroy_subscription(self._subscription)
            self._subscription = None


def _first_type(publishers: Sequence[Any]) -> str | None:
    """Return the type that comes first in the alphabet, which no order of discovery changes."""
    return min((publisher.topic_type for publisher in publishers), default=None)


def _are_reliable(publishers: Sequence[Any]) -> bool:
    """Return whether no publisher is best-effort."""
    return all(each.qos_profile.reliability == ReliabilityPolicy.RELIABLE for each in publishers)


def _are_latched(publishers: Sequence[Any]) -> bool:
    """Return whether there are publishers, and all of them latch."""
    durabilities = {publisher.qos_profile.durability for publisher in publishers}
    return durabilities == {DurabilityPolicy.TRANSIENT_LOCAL}


def _describe_mismatch(request: _Request, publishers: Sequence[Any]) -> str:
    """Return why these publishers do not serve the request, or nothing if they do."""
    if request.reliability == ReliabilityPolicy.RELIABLE and not _are_reliable(publishers):
        return "its publisher is best-effort, and the parameter reliability is reliable"
    types = {publisher.topic_type for publisher in publishers}
    if types and request.type_name not in types:
        return f"it carries {_first_type(publishers)}, not {request.type_name}"
    return ""
