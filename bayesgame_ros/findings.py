"""The record behind every warning and every sentence of the health.

docs/troubleshooting.md explains each code.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, Literal

Severity = Literal["info", "warn", "error"]


class Effect(IntEnum):
    """What a finding means for the posteriors, from mild to grave."""

    NOTE = 0
    """The posteriors can still be acted on, though their bands may be wide."""
    DOUBT = 1
    """They may be wrong, so advice is held. One about the signals joins each player's warnings."""
    FAULT = 2
    """It replaces the players' own warnings, since a bad signal makes any player look strange."""
    FATAL = 3
    """It also stops a replay."""


@dataclass(frozen=True)
class Finding:
    """Something that a user should know about the data, the estimate or the node."""

    code: str
    """A stable word for the kind of finding, such as `sign_reversed`. Programs go by this."""
    text: str
    """Sentences for people, which name the cause and the cure. Their wording may change."""
    subject: str = ""
    """The player or the signal that it is about, if it is about one."""
    severity: Severity = "warn"
    """The gravest severity among the findings is the level of the health. `info` is still ok."""
    settings: Mapping[str, Any] = field(default_factory=dict, hash=False)
    """The keys of the game file that mend it, with their values as `--set` takes them. It is
    empty where no repair is known to work."""
    effect: Effect = Effect.NOTE

    def to_json(self) -> dict[str, Any]:
        """Return the finding as an entry of `findings` in summary.json."""
        return {
            "code": self.code,
            "severity": self.severity,
            "subject": self.subject,
            "text": self.text,
            "settings": dict(self.settings),
        }
