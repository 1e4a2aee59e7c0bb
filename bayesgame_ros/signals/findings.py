"""What a check of the signals has found."""

from typing import NamedTuple

NOTE, DOUBT, FAULT, FATAL = range(4)


class Finding(NamedTuple):
    text: str
    """Sentences that name the cause and the cure."""
    effect: int = NOTE
    """A NOTE leaves the posteriors alone. A DOUBT is added to their warnings. A FAULT replaces
    those, since a bad signal makes any player look strange. A FATAL one also stops a replay."""
