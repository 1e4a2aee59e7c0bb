"""Divides a topic among its publishers, where each sends only some of the joints."""

from collections.abc import Callable, Iterator

from bayesgame_ros.signals.sync.buffer import Readings

Partial = dict[int, float]
"""The readings that a message has, by their place among the stream's channels."""


class Sharing:
    """A topic begins as one stream. Each message that holds only part of a stream divides it."""

    def __init__(self, stream: int, size: int, divide: Callable[[int, list[bool]], int]) -> None:
        """`divide(stream, kept)` moves the other channels into a new stream, which it returns."""
        self._parts, self._divide = {stream: list(range(size))}, divide

    def share(self, readings: Readings | Partial) -> Iterator[tuple[int, Readings]]:
        if isinstance(readings, str):
            yield from ((stream, readings) for stream in self._parts)
            return
        values = readings if isinstance(readings, dict) else dict(enumerate(readings))
        for stream, places in list(self._parts.items()):
            if not all(kept := [(j in values) == (places[0] in values) for j in places]):
                self._parts[stream] = [j for j, stays in zip(places, kept) if stays]
                moved = [j for j, stays in zip(places, kept) if not stays]
                self._parts[self._divide(stream, kept)] = moved
        for stream, places in self._parts.items():
            if places[0] in values:
                yield stream, [values[j] for j in places]
