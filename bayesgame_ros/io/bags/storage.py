"""What a file inside a bag offers, whatever its format."""

from collections.abc import Collection, Iterator
from typing import Protocol

from bayesgame_ros.io.messages.topics import Message, Topic


class Storage(Protocol):
    """One file of a bag. It is streamed, and never written to."""

    topics: list[Topic]
    count: int
    """The number of messages, or 0 if the file does not say."""
    damaged: bool
    """Whether opening it has already shown that it is cut short."""

    def messages(self, topics: Collection[str]) -> Iterator[Message]:
        """Yield the messages of these topics. At a cut, raise after all that came before it."""


def is_latched(qos_profiles: object) -> bool:
    """Return whether a topic's recorded QoS is transient local, in rosbag2's old or new YAML."""
    text = str(qos_profiles)
    return "durability: 1" in text or "durability: transient_local" in text
