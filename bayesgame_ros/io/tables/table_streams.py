"""Divides a table's columns into streams, which are then aligned as topics are.

An export of several topics has a row for each message, in which the other topics' cells are empty.
So the columns that are filled together are one stream.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

import numpy as np

from bayesgame_ros.io.tables.table import TableRow
from bayesgame_ros.numerics import Mask
from bayesgame_ros.signals.mapping import Channel
from bayesgame_ros.signals.readings import Record

_JUDGED_ROWS = 20_000  # So many rows at the start show which columns go together.
# Two columns go together if both are filled in this share of the rows in which either is. A cell
# that lacks in the rest is then a fault.
_TOGETHER_SHARE = 0.9


def group_channels(channels: Sequence[Channel], rows: Iterable[TableRow]) -> list[list[int]]:
    """Return the indices of each stream's channels. The rows hold a reading for each channel."""
    filled = _filled_cells(islice(rows, _JUDGED_ROWS), len(channels))

    def belongs_with(index: int, other: int) -> bool:
        channel = channels[index]
        if channel.time_base != channels[other].time_base:
            return False
        if channel.time_shift != channels[other].time_shift:
            return False
        if not channel.held and not filled[:, index].any():
            return True  # It is then a field of the first stream that its driver leaves empty.
        both = np.count_nonzero(filled[:, index] & filled[:, other])
        either = np.count_nonzero(filled[:, index] | filled[:, other])
        return bool(both >= _TOGETHER_SHARE * either)

    groups: list[list[int]] = []
    for index in range(len(channels)):
        fitting = next((group for group in groups if belongs_with(index, group[0])), None)
        if fitting:
            fitting.append(index)
        else:
            groups.append([index])
    return groups


def stream_records(
    rows: Iterable[TableRow],
    channels: Sequence[Channel],
    groups: Sequence[Sequence[int]],
    first_stream: int,
) -> Iterator[Record]:
    """Yield a record for each group that a row has a cell of. They count from `first_stream` on.

    A reference's empty cell keeps its last value.
    """
    last_held = {index: math.nan for index, channel in enumerate(channels) if channel.held}
    for stamp, arrival, readings in rows:
        if isinstance(readings, str):
            yield first_stream, None, None, readings
            continue
        is_full = not math.isnan(sum(readings))
        for stream, group in enumerate(groups, start=first_stream):
            if not is_full and all(math.isnan(readings[index]) for index in group):
                continue
            for index in last_held.keys() & group:
                if math.isnan(readings[index]):
                    readings[index] = last_held[index]
                else:
                    last_held[index] = readings[index]
            yield stream, stamp, arrival, [readings[index] for index in group]


def _filled_cells(rows: Iterable[TableRow], width: int) -> Mask:
    """Return which cells of the readable rows hold a number: (rows, width)."""
    readable = (readings for _, _, readings in rows if isinstance(readings, list))
    filled = (not math.isnan(value) for readings in readable for value in readings)
    return np.fromiter(filled, dtype=bool).reshape(-1, width)
