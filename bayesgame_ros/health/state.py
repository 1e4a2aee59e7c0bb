"""One state of health, for the diagnostics, the window, RViz and the report."""

from collections.abc import Iterable
from typing import NamedTuple

from bayesgame_ros.findings import Finding

OK = "ok"
WARN = "warn"
ERROR = "error"


class Health(NamedTuple):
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
        return cls.of(warnings, errors)

    @classmethod
    def of(cls, warnings: Iterable[str], errors: Iterable[str] = ()) -> "Health":
        """Empty sentences and repeats are left out."""
        grave = [*filter(None, errors)]
        sentences = tuple(dict.fromkeys([*grave, *filter(None, warnings)]))
        return cls(ERROR if grave else WARN if sentences else OK, sentences)

    @property
    def text(self) -> str:
        return "\n".join(self.sentences) or "No warnings."
