"""Publishes what the estimator has learned: posteriors, habits, samples and warnings."""

from collections.abc import Sequence
from typing import Any

from bayesgame_ros import msg
from bayesgame_ros.config.topics import habits_topic
from bayesgame_ros.findings import Finding
from bayesgame_ros.health.blame import warnings_by_player
from bayesgame_ros.inference.estimator import Estimator
from bayesgame_ros.io.results import fill_habits
from bayesgame_ros.nodes.support.runtime import latched, pack_floats
from bayesgame_ros.nodes.topics.posteriors import PosteriorPublisher
from bayesgame_ros.nodes.topics.samples import SamplePublisher


class Outputs:
    """Owns the estimator's publishers, and counts the messages that could not be sent."""

    def __init__(self, node: Any, estimator: Estimator) -> None:
        self.unsent = 0
        """The messages that DDS refused."""
        self.habits = estimator.habits
        """Each player's habits, as they were published last."""
        self.player_findings: list[Finding] = []
        """The estimator's findings, as of the last `renew_warnings`."""
        self.warnings: dict[str, list[str]] = {}
        """The sentences that go with each player's posterior."""
        self.posteriors = PosteriorPublisher(node, estimator, self._send)
        self.samples = SamplePublisher(node, estimator, self._send)
        self._node = node
        self._estimator = estimator
        self._players = [role.name for role in estimator.game.roles]
        self._habit_publishers = {
            player: node.create_publisher(msg.Habits, habits_topic("~", player), latched())
            for player in self._players
        }
        self._habits_message = msg.Habits()
        self._progress_at_habits: tuple[int, int, int] | None = None

    def publish_habits(self) -> None:
        """Publish each player's habits, if a sample or a solve has come since the last time."""
        estimator = self._estimator
        progress = (estimator.samples, estimator.stamp, estimator.solved.samples)
        if progress == self._progress_at_habits:
            return
        self._progress_at_habits = progress
        self.habits = estimator.habits
        for posterior in estimator.posteriors:
            fill_habits(self._habits_message, posterior, self.habits[posterior.player], pack_floats)
            self._send(self._habit_publishers[posterior.player], self._habits_message)

    def renew_warnings(self, signal_findings: Sequence[Finding]) -> None:
        """Bring the warnings that go with the posteriors up to date."""
        self.player_findings = self._estimator.findings()
        warnings = warnings_by_player(self._players, signal_findings, self.player_findings)
        if warnings != self.warnings:
            self.warnings = warnings
            self.posteriors.set_warnings(warnings)

    def close(self) -> None:
        self.posteriors.close()
        self.samples.close()
        for publisher in self._habit_publishers.values():
            self._node.destroy_publisher(publisher)

    def _send(self, publisher: Any, message: Any) -> None:
        try:
            publisher.publish(message)
        except RuntimeError:  # DDS times out under overload. The next message replaces this one.
            self.unsent += 1
