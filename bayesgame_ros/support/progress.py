"""Tells whoever is waiting what the compiler is doing."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import NamedTuple

_PERIOD = 0.5  # Seconds between two reports.
_BETWEEN_SENTENCES = 5.0  # Seconds. More sentences would flood a log.
_NOTICEABLE = 2.0  # A shorter wait, as for the formulas of a new game, is not reported.

_current: str | None = None
"""The function that is being compiled."""
_finished = 0
"""The number of functions that this process has compiled."""


class Progress(NamedTuple):
    """How far the compiler has come since the watch began."""

    function: str
    """The one that it works on now."""
    finished: int
    seconds: float
    """The time spent on compiling alone."""

    @property
    def text(self) -> str:
        """A sentence for the user."""
        return (
            f"Compiling, which takes about a minute at the first start: {self.finished} parts done "
            f"in {self.seconds:.0f} s, now {self.function}."
        )


@contextmanager
def compiling(function: str) -> Iterator[None]:
    """Mark the time in which a function is compiled. The compiler does one at a time."""
    global _current, _finished
    _current = function
    try:
        yield
    finally:
        _current = None
        _finished += 1


@contextmanager
def watching(report: Callable[[Progress], None]) -> Iterator[None]:
    """Call `report` from another thread, twice a second, while this process compiles."""
    ended = threading.Event()
    thread = threading.Thread(target=_watch, args=(report, ended, _finished), daemon=True)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()


def announcing(say: Callable[[str], None]) -> AbstractContextManager[None]:
    """Watch the compiler, and say a sentence about it every few seconds, as suits a log."""
    due = 0.0

    def report(progress: Progress) -> None:
        nonlocal due
        if progress.seconds >= due:
            due = progress.seconds + _BETWEEN_SENTENCES
            say(progress.text)

    return watching(report)


def _watch(report: Callable[[Progress], None], ended: threading.Event, before: int) -> None:
    """Report until `ended`. `before` is the number of functions that were finished at the start."""
    seconds = 0.0
    last = time.monotonic()
    while not ended.wait(_PERIOD):
        function = _current
        now = time.monotonic()
        if function:
            seconds += now - last
        last = now
        if function and seconds >= _NOTICEABLE:
            report(Progress(function, _finished - before, seconds))
