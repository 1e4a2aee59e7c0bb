"""Publishes the estimator's findings, and the health that they add up to."""

from collections.abc import Sequence
from typing import Any

from visualization_msgs.msg import Marker

from bayesgame_ros import msg
from bayesgame_ros.config import Setup
from bayesgame_ros.findings import Finding
from bayesgame_ros.health.state import Health
from bayesgame_ros.io.results import fill_finding
from bayesgame_ros.nodes.rviz import markers
from bayesgame_ros.nodes.support.runtime import latched


class HealthPublisher:
    """Publishes `~/findings`, `~/health` and `~/health_marker`."""

    def __init__(self, node: Any) -> None:
        self._node = node
        self._findings_publisher = node.create_publisher(msg.Findings, "~/findings", latched())
        self._health_publisher = node.create_publisher(msg.Health, "~/health", latched())
        self._marker_publisher = node.create_publisher(Marker, "~/health_marker", 1)

    def publish(self, findings: Sequence[Finding], setup: Setup | None = None) -> None:
        """Publish the findings and the health under one stamp. The marker needs the game."""
        health = Health.from_findings(findings)
        findings_message = msg.Findings(findings=[_to_message(each) for each in findings])
        health_message = msg.Health(level=health.level, sentences=health.sentences)
        stamp = self._node.get_clock().now().to_msg()
        findings_message.header.stamp = stamp
        health_message.header.stamp = stamp
        self._findings_publisher.publish(findings_message)
        self._health_publisher.publish(health_message)
        if setup and self._marker_publisher.get_subscription_count():
            self._marker_publisher.publish(markers.draw_health(setup, health))


def _to_message(finding: Finding) -> Any:
    message = msg.Finding()
    fill_finding(message, finding)
    return message
