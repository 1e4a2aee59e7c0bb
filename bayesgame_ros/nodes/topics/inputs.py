"""Subscribes to one input topic, with the type and the QoS that its publishers use."""

import time
from collections.abc import Callable
from typing import Any

from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from rclpy.subscription import Subscription

from bayesgame_ros.errors import InputError
from bayesgame_ros.io.messages.fields import Extractor
from bayesgame_ros.nodes.support.parameters import StartParameters
from bayesgame_ros.nodes.support.runtime import message_class
from bayesgame_ros.nodes.topics.decoding import Decoder
from bayesgame_ros.signals.mapping import Stream
from bayesgame_ros.signals.sync.buffer import Readings
from bayesgame_ros.signals.sync.sharing import Partial

try:
    from rclpy.event_handler import SubscriptionEventCallbacks
except ImportError:  # Humble
    from rclpy.qos_event import SubscriptionEventCallbacks

HAS_MESSAGE_INFO = hasattr(Subscription, "CallbackType")  # Humble's callbacks get none.


class Input:
    """Passes each message on as (stamp, arrival, readings), or whole to `on_message`."""

    def __init__(
        self,
        node: Any,
        stream: Stream,
        parameters: StartParameters,
        deliver: Callable[[int, int, Readings | Partial], None] = lambda *message: None,
        on_message: Callable[[Any], None] | None = None,
    ) -> None:
        self._on_message = on_message
        self._node, self.stream, self._parameters, self._deliver = node, stream, parameters, deliver
        self.name: str = node.resolve_topic_name(stream.topic)
        self.extract = Extractor(stream)
        self.received = self.lost = self.publishers = 0
        self.heard = 0
        """When the last message arrived, by the system's clock, in nanoseconds."""
        self.problem = ""
        self._sequence = 0
        self._clock: Any = None
        self._subscription: Any = None
        self._choice: tuple[str, bool, bool] | None = None
        if stream.type:
            message_class(stream.type)
        self.match_publishers()

    def match_publishers(self) -> None:
        """Subscribe, or subscribe anew if the publishers now call for something else."""
        node, wanted = self._node, self._parameters
        self._clock = node.get_clock() if node.get_parameter("use_sim_time").value else None
        publishers = node.get_publishers_info_by_topic(self.name)
        self.publishers = len(publishers)
        if self._subscription and not publishers:
            return
        types = sorted({publisher.topic_type for publisher in publishers})
        kind = self.stream.type or next(iter(types), None)
        if kind is None:
            return
        self.problem = f"it carries {types[0]}, not {kind}" if types and kind not in types else ""
        profiles = [publisher.qos_profile for publisher in publishers]
        reliable = all(qos.reliability == ReliabilityPolicy.RELIABLE for qos in profiles)
        kept = [qos.durability == DurabilityPolicy.TRANSIENT_LOCAL for qos in profiles]
        latched = self.stream.held and bool(kept) and all(kept)
        choice = (
            kind,
            reliable if wanted.reliability == "auto" else wanted.reliability == "reliable",
            latched if wanted.durability == "auto" else wanted.durability == "transient_local",
        )
        if choice[1] and not reliable:
            self.problem = "its publisher is best-effort, and the parameter reliability is reliable"
        if choice != self._choice:
            try:
                self._subscribe(*choice)
                self._choice = choice
            except InputError as error:
                self.problem = str(error)

    def close(self) -> None:
        if self._subscription:
            self._node.destroy_subscription(self._subscription)
            self._subscription = None

    def _subscribe(self, kind: str, reliable: bool, latched: bool) -> None:
        qos = QoSProfile(
            depth=self._parameters.queue_depth,
            reliability=ReliabilityPolicy.RELIABLE if reliable else ReliabilityPolicy.BEST_EFFORT,
            durability=DurabilityPolicy.TRANSIENT_LOCAL if latched else DurabilityPolicy.VOLATILE,
        )
        message = message_class(kind)
        self.close()
        self._decode = Decoder(kind)
        receive = self._receive if HAS_MESSAGE_INFO else lambda message: self._receive(message, {})
        self._subscription = self._node.create_subscription(
            message,
            self.stream.topic,
            self._on_message or receive,
            qos,
            raw=not self._on_message,
            # A mismatch mends itself at the next look at the publishers, so it needs no warning.
            event_callbacks=SubscriptionEventCallbacks(use_default_callbacks=False),
        )

    def _receive(self, data: bytes, info: dict[str, Any]) -> None:
        self.received += 1
        self.heard = arrival = info.get("received_timestamp") or time.time_ns()
        sequence = info.get("publication_sequence_number") or 0
        if 0 < self._sequence < sequence - 1 and self.publishers == 1:
            self.lost += sequence - self._sequence - 1
        self._sequence = sequence
        stamp, readings = self.extract(self._decode(data))
        if readings is not None:
            self._deliver(
                stamp, self._clock.now().nanoseconds if self._clock else arrival, readings
            )
