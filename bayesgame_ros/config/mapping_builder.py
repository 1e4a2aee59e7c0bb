"""The former place of the names in `config.topics`."""

from bayesgame_ros.config.topics import habits_topic, posterior_topic, topic_token

__all__ = ["habits_topic", "posterior_topic", "topic_token"]
