"""Splits a topic among its publishers, where each sends only some of the joints."""

from collections.abc import Callable, Iterator

from bayesgame_ros.signals.readings import PartialReadings, Readings

SplitStream = Callable[[int, list[bool]], int]
"""Takes a stream's index and which of its channels it keeps. It moves the others into a new
stream, and returns the index of that."""


class SharedTopic:
    """A topic that begins as one stream. A message that holds only part of a stream splits it."""

    def __init__(self, stream: int, channels: int, split_stream: SplitStream) -> None:
        self._split_stream = split_stream
        self._parts = {stream: list(range(channels))}
        """For each of its streams, the places of their channels among those of the topic."""

    def distribute(self, readings: Readings | PartialReadings) -> Iterator[tuple[int, Readings]]:
        """Yield the index and the readings of each stream that a message is about."""
        if isinstance(readings, str):
            for stream in self._parts:
                yield stream, readings
            return
        values = readings if isinstance(readings, dict) else dict(enumerate(readings))
        self._split_to_fit(values)
        for stream, places in self._parts.items():
            if places[0] in values:
                yield stream, [values[place] for place in places]

    def _split_to_fit(self, values: PartialReadings) -> None:
        """Split streams until the message has all channels of each, or none."""
        for stream, places in list(self._parts.items()):
            has_first = places[0] in values
            kept = [(place in values) == has_first for place in places]
            if all(kept):
                continue
            new_stream = self._split_stream(stream, kept)
            self._parts[stream] = [place for place, stays in zip(places, kept) if stays]
            self._parts[new_stream] = [place for place, stays in zip(places, kept) if not stays]
