"""The course of a run's posteriors in bounded memory, for drawing."""

from collections.abc import Sequence
from typing import Generic, NamedTuple, TypeVar

from bayesgame_ros.inference.posterior import Posterior
from bayesgame_ros.numerics import Array

Item = TypeVar("Item")

_MOST_MOMENTS = 600  # That is about one for each pixel across a plot.


class Thinned(Generic[Item]):
    """Keeps every k-th item and the newest one. k doubles whenever the `capacity` is reached."""

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._stride = 1
        self._seen = 0
        self._kept: list[Item] = []
        self._newest: list[Item] = []  # It holds the newest item, unless that is among the kept.

    def add(self, item: Item) -> None:
        """Add an item, which is newer than all before it."""
        if self._seen % self._stride == 0:
            self._kept.append(item)
            self._newest = []
        else:
            self._newest = [item]
        self._seen += 1
        if len(self._kept) > self._capacity:
            if len(self._kept) % 2 == 0:
                self._newest = [item]
            self._kept = self._kept[::2]
            self._stride *= 2

    @property
    def items(self) -> list[Item]:
        """The items that are kept, oldest first."""
        return self._kept + self._newest


class Moment(NamedTuple):
    """Each player's posterior means and deviations at one moment in time."""

    stamp: int
    means: list[Array]
    stds: list[Array]


class History:
    """The posteriors of a whole run, thinned evenly."""

    def __init__(self) -> None:
        self._moments: Thinned[Moment] = Thinned(_MOST_MOMENTS)
        self._samples = 0

    def add(self, posteriors: Sequence[Posterior]) -> None:
        """Add all players' posteriors, unless some of them has seen no new sample."""
        samples = min(posterior.samples for posterior in posteriors)
        if samples <= self._samples:
            return
        self._samples = samples
        moment = Moment(
            stamp=posteriors[0].stamp,
            means=[posterior.mean for posterior in posteriors],
            stds=[posterior.std for posterior in posteriors],
        )
        self._moments.add(moment)

    @property
    def moments(self) -> list[Moment]:
        """The moments that are kept, oldest first."""
        return self._moments.items
