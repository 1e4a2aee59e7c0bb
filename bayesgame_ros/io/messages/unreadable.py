"""Counts the messages that cannot be read, and says on which topics they came."""

from collections import Counter

from bayesgame_ros.findings import Finding, Severity


class UnreadableMessages:
    """The count of such messages on each topic, and what was wrong with the newest."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self._causes: dict[str, str] = {}

    def add(self, topic: str, cause: str) -> None:
        """Count a message. The `cause` is a clause such as "its bytes are no std_msgs/String"."""
        self.counts[topic] += 1
        self._causes[topic] = cause

    def findings(self) -> list[Finding]:
        """Return a finding for each topic that has had such a message."""
        return [self._describe(topic) for topic in self.counts]

    def _describe(self, topic: str) -> Finding:
        text = (
            f"{self.counts[topic]} message(s) on {topic} could not be read and were left out; "
            f"the last because {self._causes[topic]}. Check that all publishers of the topic "
            "are built with the same definition of its type."
        )
        return Finding("messages_unreadable", text, subject=topic, severity=self._severity(topic))

    def _severity(self, topic: str) -> Severity:
        return "warn"
