"""The names of ROS topics: those that follow from a game file, and the check of those in it."""

import re

from bayesgame_ros.errors import InputError

_TOPIC = re.compile(r"(~?/)?[A-Za-z_]\w*(/[A-Za-z_]\w*)*", re.ASCII)


def topic_token(name: str) -> str:
    """Return a player's name as part of a topic name, which must start with an ASCII letter."""
    token = re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_")
    if token[:1].isalpha():
        return token
    return f"player_{token}".rstrip("_")


def posterior_topic(estimator: str, player: str) -> str:
    """Return the topic on which an estimator's node publishes a player's posterior."""
    return f"{estimator}/posterior/{topic_token(player)}"


def behaviour_topic(estimator: str, kind: str, player: str) -> str:
    """Return the topic of a player's `habits`, `integral` or `activity`, which `kind` chooses."""
    return f"{estimator}/{kind}/{topic_token(player)}"


def check_topic(topic: str, key: str) -> None:
    """Raise an error that names the key unless ROS would accept this topic name."""
    if not _TOPIC.fullmatch(topic):
        raise InputError(f"{key}.topic: '{topic}' is not a ROS topic name; correct it")
