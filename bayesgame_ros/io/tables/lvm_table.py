"""LabVIEW measurement files as tables: one for each set of channels that share their times.

A row's X is in a column, or else follows from the tags X0 and Delta_X. Where X runs on through the
segments, it is the time. Where it restarts, the segment's Date and Time place it.
"""

from collections.abc import Iterator, Sequence
from decimal import Decimal
from itertools import groupby
from operator import itemgetter
from pathlib import Path
from typing import IO

from bayesgame_ros.errors import InputError
from bayesgame_ros.io.tables import lvm_rows
from bayesgame_ros.io.tables.csv_layout import open_text, read_lines
from bayesgame_ros.io.tables.csv_table import CsvTable
from bayesgame_ros.io.tables.lvm_rows import X_VALUE, Channel, Segment, cell
from bayesgame_ros.io.tables.table import Table, TableOptions, check_width

LVM_TITLE = lvm_rows.TITLE.encode()
"""What such a file begins with."""


def lvm_tables(path: Path, options: TableOptions) -> list[Table]:
    """Return the tables of all channels, also of those that only a later segment has."""
    groups: list[list[Channel]] = []
    known: set[Channel] = set()
    first_segment = None
    with open_text(path, options.encoding) as text:
        for segment, _ in groupby(lvm_rows.read_rows(read_lines(text)), key=itemgetter(1)):
            first_segment = first_segment or segment
            new_channels = [channel for channel in segment.columns if channel not in known]
            groups += _group_by_times(segment, new_channels)
            known.update(new_channels)
            check_width(len(known))
    if first_segment is None or not groups:
        raise InputError(
            f"it has no channels with rows under a line that begins with {X_VALUE}; record it "
            "again, and save it with its headers"
        )
    return [_LvmTable(path, options, channels, first_segment) for channels in groups]


def _group_by_times(segment: Segment, channels: Sequence[Channel]) -> list[list[Channel]]:
    groups: dict[object, list[Channel]] = {}
    for channel in channels:
        column = segment.columns[channel]
        timing: object = segment.x_columns[column]
        if not segment.has_x_columns:
            timing = (segment.number("X0", column), segment.number("Delta_X", column))
        groups.setdefault(timing, []).append(channel)
    return list(groups.values())


class _Timeline:
    """Turns the X values of one table into times on the axis of the file's first segment."""

    def __init__(self, first_segment: Segment) -> None:
        first_column = min(first_segment.columns.values(), default=1)
        self._origin = first_segment.start(first_column)
        """The Date and Time at which X has the value `_origin_x`."""
        self._origin_x = first_segment.number("X0", first_column) or Decimal(0)
        self._segment = first_segment
        self._last_x: Decimal | None = None
        self._offset = Decimal(0)

    def time(self, segment: Segment, column: int, x: Decimal) -> Decimal:
        """Return the time of the next row, which has this X in this segment."""
        if segment is not self._segment:
            self._segment = segment
            runs_on = self._last_x is not None and x > self._last_x
            start = segment.start(column)
            if not runs_on and start is not None and self._origin is not None:
                self._offset = (start - self._origin) - (x - self._origin_x)
        self._last_x = x
        return x + self._offset


class _LvmTable(CsvTable):
    """Some channels of the file, which it presents to the CSV reader as plain lines."""

    def __init__(
        self, path: Path, options: TableOptions, channels: Sequence[Channel], first_segment: Segment
    ) -> None:
        self._channels = channels
        self._first_segment = first_segment
        # For data that came without times, LabVIEW writes a Delta_X of one. A rate replaces it.
        self._uses_x = first_segment.has_x_columns or not options.rate
        time = options.time or (X_VALUE if self._uses_x else None)
        unit = "s" if options.time_unit == "auto" else options.time_unit
        super().__init__(path, options._replace(time=time, time_unit=unit, decimal="."))

    def _lines(self, text: IO[str]) -> Iterator[tuple[int, str]]:
        """Yield one header, and then the rows of all segments that have any of its channels."""
        names = [channel.name for channel in self._channels]
        yield 0, "\t".join([X_VALUE if self._uses_x else "", *names])
        timeline = _Timeline(self._first_segment)
        for segment, rows in groupby(lvm_rows.read_rows(read_lines(text)), key=itemgetter(1)):
            columns = [segment.columns.get(channel) for channel in self._channels]
            present = [column for column in columns if column is not None]
            if not present:
                continue
            for index, (number, _, cells) in enumerate(rows):
                values = ["" if column is None else cell(cells, column) for column in columns]
                if not any(values):  # Another table's channels are longer.
                    continue
                x_text = self._x_text(segment, present[0], index, cells)
                x = lvm_rows.to_decimal(x_text)
                time = x_text if x is None else f"{timeline.time(segment, present[0], x):.9f}"
                # The format has no marks between thousands, so any comma is a decimal one.
                yield number, "\t".join([time, *values]).replace(",", ".")

    def _x_text(self, segment: Segment, column: int, index: int, cells: list[str]) -> str:
        """Return the X of a segment's row with this index: its cell, or X0 + index · Delta_X."""
        if segment.has_x_columns:
            return cell(cells, segment.x_columns[column])
        if not self._uses_x:
            return str(index)
        first = segment.number("X0", column)
        step = segment.number("Delta_X", column)
        if first is None or step is None:
            raise InputError(
                "it gives neither times nor X0 and Delta_X; save an X column, or give the rows "
                "per second in signals.csv.rate"
            )
        return str(first + index * step)
