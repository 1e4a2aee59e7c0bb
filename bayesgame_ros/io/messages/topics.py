"""A topic and a serialised message, as bags hold them and as the encoder makes them."""

from typing import NamedTuple

Message = tuple[str, int, bytes]
"""The topic's name, the time of arrival in nanoseconds, and the serialised data."""


class Topic(NamedTuple):
    """What it takes to decode, record or publish the messages of one topic."""

    name: str
    type: str
    definition: str = ""
    """The text that defines the type, if the bag embeds it."""
    encoding: str = "cdr"
    """cdr, ros1, or one that cannot be decoded."""
    latched: bool = False
    """Whether its last message also reaches subscribers that come later."""
    distribution: str = ""
    """The distribution of ROS, if the bag tells. Standard types differ between them."""
