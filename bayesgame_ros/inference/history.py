"""A run's past in bounded memory, for drawing."""

from collections.abc import Sequence
from typing import Generic, NamedTuple, TypeVar

from bayesgame_ros.inference.posterior import Posterior
from bayesgame_ros.numerics import Array

Item = TypeVar("Item")


class Thinned(Generic[Item]):
    """Keeps every k-th item and the last; k doubles whenever `capacity` is reached."""

    def __init__(self, capacity: int) -> None:
        self._capacity, self._stride, self._seen = capacity, 1, 0
        self._kept: list[Item] = []
        self._last: list[Item] = []

    def add(self, item: Item) -> None:
        self._last = [item] if self._seen % self._stride else []
        if not self._last:
            self._kept.append(item)
        self._seen += 1
        if len(self._kept) > self._capacity:
            self._last = self._last if len(self._kept) % 2 else [item]
            self._kept, self._stride = self._kept[::2], 2 * self._stride

    @property
    def items(self) -> list[Item]:
        return self._kept + self._last


class Moment(NamedTuple):
    stamp: int
    means: list[Array]
    stds: list[Array]


class History:
    def __init__(self) -> None:
        self._moments: Thinned[Moment] = Thinned(600)
        self._samples = 0

    def add(self, posteriors: Sequence[Posterior]) -> None:
        if (samples := min(posterior.samples for posterior in posteriors)) > self._samples:
            self._samples = samples
            means, stds = [p.mean for p in posteriors], [p.std for p in posteriors]
            self._moments.add(Moment(posteriors[0].stamp, means, stds))

    @property
    def moments(self) -> list[Moment]:
        return self._moments.items
