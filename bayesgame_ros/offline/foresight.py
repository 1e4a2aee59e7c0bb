"""Reads a log ahead, so that its own future can be the plan."""

from collections import deque
from collections.abc import Iterable, Iterator
from typing import Generic, TypeVar

import numpy as np

from bayesgame_ros.forecast.exogenous.track import CELL, GAP
from bayesgame_ros.forecast.plan import Plan
from bayesgame_ros.game.sample import Sample
from bayesgame_ros.numerics import NANOSECONDS

Tag = TypeVar("Tag")


class Foresight(Generic[Tag]):
    """Passes on each (sample, tag) once the `horizon` after it is known, up to the next gap."""

    def __init__(self, tagged: Iterable[tuple[Sample, Tag]], horizon: float) -> None:
        self._tagged, self._reach = tagged, (horizon + 2 * CELL) * NANOSECONDS
        self._ahead: deque[tuple[Sample, Tag]] = deque()

    def __iter__(self) -> Iterator[tuple[Sample, Tag]]:
        ahead = self._ahead
        for sample, tag in self._tagged:
            gap = ahead and not 0 <= sample.stamp - ahead[-1][0].stamp <= GAP * NANOSECONDS
            while ahead and (gap or ahead[-1][0].stamp - ahead[0][0].stamp >= self._reach):
                yield ahead[0]
                ahead.popleft()
            ahead.append((sample, tag))
        while ahead:
            yield ahead[0]
            ahead.popleft()

    def plan(self) -> Plan | None:
        """From the sample passed on last."""
        known = {s.stamp: s.reference for s, _ in self._ahead if s.reference is not None}
        return Plan(np.array(list(known)), np.array(list(known.values())), False) if known else None
