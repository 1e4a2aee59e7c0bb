"""Looks in the ROS graph for a reference that is published although the game uses none."""

from collections.abc import Sequence
from posixpath import dirname
from typing import Any

from bayesgame_ros.config import Setup
from bayesgame_ros.findings import Finding
from bayesgame_ros.health.unused_reference import check_topics
from bayesgame_ros.nodes.topics.inputs import Input


def find_unused_reference(node: Any, setup: Setup, inputs: Sequence[Input]) -> list[Finding]:
    """Return a finding if such a topic lies beside the state's, or in the node's namespace.

    A graph holds many goals of other nodes, so the topic must also have the type of the state's.
    """
    if setup.file.signals.reference or not inputs:
        return []
    types = dict(node.get_topic_names_and_types())
    state_topic = inputs[0].name
    namespaces = {dirname(state_topic), node.get_namespace()}
    subscribed = {source.name for source in inputs}
    published = {
        name: own_types[0]
        for name, own_types in types.items()
        if own_types == types.get(state_topic)
        and dirname(name) in namespaces
        and name not in subscribed
        and node.count_publishers(name)
    }
    return check_topics(setup, published)
