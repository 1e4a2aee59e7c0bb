"""One state of health, for the diagnostics, the window, RViz and the report."""

from collections.abc import Iterable
from typing import NamedTuple

OK, WARN, ERROR = "ok", "warn", "error"


class Health(NamedTuple):
    level: str = OK
    sentences: tuple[str, ...] = ()
    """What is wrong, the most basic first: the node, its signals, the players, the forecasts."""

    @classmethod
    def of(cls, warnings: Iterable[str], errors: Iterable[str] = ()) -> "Health":
        """Empty sentences and repeats are left out."""
        grave = [*filter(None, errors)]
        sentences = tuple(dict.fromkeys([*grave, *filter(None, warnings)]))
        return cls(ERROR if grave else WARN if sentences else OK, sentences)

    @property
    def text(self) -> str:
        return "\n".join(self.sentences) or "No warnings."
