"""One state of health, for the diagnostics, the window, RViz and the report."""

from collections.abc import Iterable
from typing import NamedTuple

from bayesgame_ros.findings import Finding

OK = "ok"
WARN = "warn"
ERROR = "error"


class Health(NamedTuple):
    """A level, and the sentences that explain it."""

    level: str = OK
    sentences: tuple[str, ...] = ()
    """What is wrong, the most basic first: the node, its signals, the players, the forecasts."""

    @classmethod
    def from_findings(cls, findings: Iterable[Finding]) -> "Health":
        """Return the health whose level is the gravest severity among the findings.

        Errors come first, and no sentence comes twice. A finding that only informs is left out.
        """
        findings = list(findings)
        errors = [finding.text for finding in findings if finding.severity == ERROR]
        warnings = [finding.text for finding in findings if finding.severity == WARN]
        sentences = tuple(dict.fromkeys([*errors, *warnings]))
        if errors:
            return cls(level=ERROR, sentences=sentences)
        if warnings:
            return cls(level=WARN, sentences=sentences)
        return cls()

    def preceded_by(self, findings: Iterable[Finding]) -> "Health":
        """Return this health with the sentences of these findings first, at the graver level."""
        added = Health.from_findings(findings)
        level = max(self.level, added.level, key=(OK, WARN, ERROR).index)
        return Health(level=level, sentences=added.sentences + self.sentences)

    @property
    def text(self) -> str:
        """The sentences, one on each line."""
        return "\n".join(self.sentences) or "No warnings."
