"""A log's signals as means over the same short blocks of time, from its first minutes."""

import math
from array import array
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayesgame_ros.errors import InputError
from bayesgame_ros.io.logs import Log
from bayesgame_ros.io.messages.paths import EULER
from bayesgame_ros.numerics import NANOSECONDS, Array
from bayesgame_ros.offline.starter import names
from bayesgame_ros.offline.survey import Entry, readings

SECONDS = 300
_CELL, _BLOCK = NANOSECONDS // 200, 0.05  # Faster signals are averaged over a cell as they come.
_MOST_SIGNALS = 200
_GAP, _SPARSE = 5, 10  # Usual intervals that are a gap, and blocks between the values of a goal.
_TRANSPORT = NANOSECONDS // 2  # A stamp that is further from its arrival is on another clock.
_THIRD = 20  # The variance of a third difference of white noise.
_MOVING = 10  # Times the variance of its noise.


@dataclass(eq=False)
class Signal:
    topic: str
    """Or "" for a column."""
    type: str
    field: str
    kind: int
    means: Array
    """NaN in a gap."""
    block: float = _BLOCK
    noise: float = 0.0
    """The variance that the sensor's noise gives a block's mean."""
    interval: float = 0.0
    held: bool = False
    measured: bool = True

    @property
    def name(self) -> str:
        return f"{self.topic} {self.field}".strip()

    @property
    def is_angle(self) -> bool:
        return self.field.rpartition(".")[2] in EULER

    @property
    def level(self) -> Array:
        """Simpson's mean over three blocks, which `change` equals if this is another's rate."""
        return np.asarray((self.means[:-2] + 4 * self.means[1:-1] + self.means[2:]) / 6)

    @property
    def change(self) -> Array:
        return np.asarray((self.means[2:] - self.means[:-2]) / (2 * self.block))

    @property
    def moves(self) -> bool:
        seen = self.means[np.isfinite(self.means)]
        return len(seen) > 3 and bool(np.ptp(seen) > 0 and seen.var() > _MOVING * self.noise)

    def rate(self) -> "Signal":
        """Its derivative, which no sensor measured."""
        means = np.pad(self.change, 1, constant_values=np.nan)
        noise = self.noise / (2 * self.block**2)
        return replace(self, field=f"{self.field} rate", means=means, noise=noise, measured=False)


class _Series:
    def __init__(self) -> None:
        self.times, self.values, self._cell, self._count = array("d"), array("d"), -math.inf, 0

    def add(self, time: int, value: float, angle: bool) -> None:
        if angle and self.values:
            value = self.values[-1] + math.remainder(value - self.values[-1], math.tau)
        if (cell := time // _CELL) > self._cell:
            self._cell, self._count = cell, 1
            self.times.append(time / NANOSECONDS)
            self.values.append(value)
        elif cell == self._cell:
            self._count += 1
            self.times[-1] += (time / NANOSECONDS - self.times[-1]) / self._count
            self.values[-1] += (value - self.values[-1]) / self._count


def read_signals(log: Log, entries: Sequence[Entry]) -> list[Signal]:
    """All that vary, and the references that are constant."""
    signals = _candidates(entries)
    series = {(signal.topic, signal.field): _Series() for signal in signals}
    first: int | None = None
    wanted = {signal.topic or signal.field for signal in signals}
    for source, stamp, arrival, values in readings(log, wanted, {}):
        first = arrival if first is None else first
        time = (stamp if stamp and abs(arrival - stamp) < _TRANSPORT else arrival) - first
        for field, value in values if abs(time) < SECONDS * NANOSECONDS else ():
            if (own := series.get((source, field))) and math.isfinite(value):
                own.add(time, value, field.endswith(EULER))
    found = [(s, np.array(e.times), np.array(e.values)) for s, e in zip(signals, series.values())]
    found = [each for each in found if len(each[1])]
    intervals = [float(np.median(np.diff(times))) for _, times, _ in found if len(times) > 3]
    if len(intervals) < 2:
        raise InputError(
            "it has too few signals that move for a game, which needs a state and an input"
        )
    block = max(_BLOCK, 2 * min(intervals))
    edges = np.arange(min(t[0] for _, t, _ in found), max(t[-1] for _, t, _ in found), block)
    return [_in_blocks(*each, edges, block) for each in found]


def _candidates(entries: Sequence[Entry]) -> list[Signal]:
    found = []
    for entry in entries:
        column = entry.type == "number"
        for field in [entry.name] if column else entry.fields:
            topic, flag = "" if column else entry.name, entry.flags.get(field, "")
            kind = names.kind_of(f"{topic} {field}".strip(), entry.type)
            dead = "always" in flag or ("constant" in flag and kind != names.REFERENCE)
            if kind != names.OTHER and not dead:
                found.append(
                    (len(entry.fields), Signal(topic, entry.type, field, kind, np.zeros(0)))
                )
    # Topics with very many numbers, such as scans, come last.
    kept = {signal for _, signal in sorted(found, key=lambda each: each[0])[:_MOST_SIGNALS]}
    return [signal for _, signal in found if signal in kept]


def _in_blocks(signal: Signal, times: Array, values: Array, edges: Array, block: float) -> Signal:
    steps = np.diff(times)
    interval = float(np.median(steps)) if len(steps) else math.inf
    if interval > _SPARSE * block:
        latest = np.searchsorted(times, edges[1:], "right") - 1
        means = np.where(latest < 0, np.nan, values[latest])
        return replace(signal, means=means, block=block, held=True)
    knots = np.union1d(times, edges)
    heights = np.interp(knots, times, values)
    areas = np.append(0, np.cumsum(np.diff(knots) * (heights[1:] + heights[:-1]) / 2))
    means = np.diff(np.interp(edges, knots, areas)) / block
    gaps = np.append(0, np.cumsum(steps * (steps > max(_GAP * interval, 2 * block))))
    inside = (edges[:-1] >= times[0]) & (edges[1:] <= times[-1])
    means[~inside | (np.diff(np.interp(edges, times, gaps)) > 0)] = np.nan
    third = np.abs(np.diff(values, 3))
    noise = (np.quantile(third, 0.68) ** 2 / _THIRD if len(third) else 0.0) * min(
        interval / block, 1
    )
    return replace(signal, means=means, block=block, noise=float(noise), interval=interval)
