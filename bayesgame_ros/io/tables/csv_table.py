"""CSV files, as programs and spreadsheets save them. They are streamed, so their size is free."""

import io
import math
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import IO, Any, TypeVar

from bayesgame_ros.errors import InputError
from bayesgame_ros.findings import Finding
from bayesgame_ros.io.tables import csv_cells, table
from bayesgame_ros.io.tables.csv_layout import HEAD_LINES, find_layout, read_lines, split_cells
from bayesgame_ros.io.tables.table import Row, Table, TableOptions
from bayesgame_ros.numerics import NANOSECONDS
from bayesgame_ros.support.text import LEGACY, detect_encoding

_Parsed = TypeVar("_Parsed")
_Clock = Callable[[list[str]], int]


class CsvTable(Table):
    """Its columns are the file's, followed by one for each entry of a list in a cell."""

    def __init__(self, path: Path, options: TableOptions, stamped: bool = False) -> None:
        """`stamped` says that it holds one topic, whose header may tell the time better."""
        super().__init__(path)
        with path.open("rb") as file:
            self._encoding = options.encoding or detect_encoding(file.read(65536))
        with self._open() as text:
            head = list(islice(self._lines(text), HEAD_LINES))
        self._delimiter, header, self._first_line = find_layout(head)
        rows = (split_cells(line, self._delimiter) for line in head[self._first_line :])
        self._head = [row for row in rows if any(map(str.strip, row))]
        self.header = header or [str(k) for k in range(len(self._head[0]))]
        self._decimal = options.decimal
        if options.decimal == "auto":
            self._decimal = csv_cells.detect_decimal(cell for row in self._head for cell in row)
        self._entries = self._find_lists()
        self.columns = self.header + [f"{self.header[k]}[{j}]" for k, j in self._entries]
        self._clock_columns: set[int] = set()
        self._find_clocks(options, bool(header), stamped)
        if not header:
            self.hint = " It has no header, so its columns go by number."
        elif self._encoding == LEGACY:
            self.hint = " It is not UTF-8; if names look wrong, set signals.csv.encoding."

    @property
    def signals(self) -> list[int]:
        apart = self._clock_columns | {k for k, _ in self._entries}
        return [k for k in super().signals if k not in apart]

    def head(self, column: int) -> list[str]:
        """The first cells that are not empty."""
        return [cell for row in self._head if (cell := "".join(row[column : column + 1]).strip())]

    def rows(self, columns: Sequence[int], lenient: bool = False) -> Iterator[Row]:
        width, number = len(self.header), self.number_or_nan if lenient else self._number
        places = [(k, None) if k < width else self._entries[k - width] for k in columns]
        lists = {k for k, entry in places if entry is not None}

        def parse(row: list[str]) -> list[float]:
            if self._decimal == "." and not lists:
                with suppress(ValueError):
                    return [float(row[k] or "nan") for k in columns]
            entries = {k: csv_cells.list_entries(row[k]) for k in lists}
            return [
                number(row[k]) if j is None else entries[k][j] if j < len(entries[k]) else math.nan
                for k, j in places
            ]

        return self.read([k for k, _ in places], parse)

    def read(
        self, needed: Sequence[int], parse: Callable[[list[str]], _Parsed]
    ) -> Iterator[tuple[int | None, int | None, _Parsed | str]]:
        """Like `rows`, for any `parse` of the cells. It raises ValueError for a bad one."""
        size, least = self.path.stat().st_size, max([*needed, *self._clock_columns]) + 1
        with self._open() as text:
            for number, line in enumerate(self._lines(text), 1):
                if number % 512 == 0:
                    self.progress = os.lseek(text.fileno(), 0, os.SEEK_CUR) / size
                row = split_cells(line, self._delimiter)
                if number <= self._first_line or not "".join(row).strip(" \t\x1a\0"):
                    continue
                comment = row[0].startswith("#") and len(row) < least
                if comment or [cell.strip() for cell in row] == self.header:
                    continue
                if len(row) < least or any(map(str.strip, row[len(self.header) :])):
                    yield self._dropped(number, "wrong length", f"it has {len(row)} cells")
                    continue
                try:
                    time = self._time(row)
                    yield self._stamp(row) if self._stamp else time, time, parse(row)
                except ValueError as error:
                    cell = str(error).rpartition(": ")[2].strip("'")
                    yield self._dropped(number, "not a number", f"it holds '{cell[:40]}'")

    def number_or_nan(self, cell: str) -> float:
        try:
            return self._number(cell)
        except ValueError:
            return math.nan

    def _lines(self, text: IO[str]) -> Iterator[str]:
        return read_lines(text)

    def _number(self, cell: str) -> float:
        if self._decimal == ".":
            with suppress(ValueError):
                return float(cell or "nan")
        return float(csv_cells.plain_number(cell, self._decimal))

    def _find_lists(self) -> list[tuple[int, int | None]]:
        """(column, place in its list) of each entry."""
        lists = (filter(csv_cells.is_list, self.head(k)) for k in range(len(self.header)))
        sizes = [max(map(len, map(csv_cells.list_entries, cells)), default=0) for cells in lists]
        table.check_width(len(self.header) + sum(sizes))
        return [(k, j) for k, size in enumerate(sizes) for j in range(size)]

    def _find_clocks(self, options: TableOptions, named: bool, stamped: bool) -> None:
        if named or options.time:
            self.time_column = table.time_columns(self.header, options.time, self._rises)[0]
        elif self._rises(0):
            self.time_column = 0
        else:
            raise InputError(
                "it has no header, and its first column is no time; add a header, or give the "
                "number of the time column in signals.csv.time"
            )
        self._time = self._clock(self.time_column, options.time_unit, named)
        stamps = table.stamp_columns(self.header, self._rises) * (stamped and not options.time)
        self._stamp = self._clock(stamps[0], "auto", named) if stamps else None

    def _rises(self, column: int) -> bool:
        """Mostly, since rows may come by signal. Whole seconds may stand still."""
        cells = self.head(column)
        dated = all(":" in cell for cell in cells)
        times: list[Any] = cells if dated else list(map(self.number_or_nan, cells))
        return any(times) and sum(b >= a for a, b in zip(times, times[1:])) > 0.75 * len(times)

    def _clock(self, column: int, unit: str, named: bool) -> _Clock:
        """From a row to nanoseconds. Whole seconds are completed by their nanoseconds."""
        rest = table.nanoseconds_beside(self.header, column) if named else column + 1
        self._clock_columns.add(column)
        if rest is not None and self._are_seconds_and_rest(column, rest):
            self._clock_columns.add(rest)
            return lambda row: int(row[column]) * NANOSECONDS + int(row[rest])
        known = table.unit_in(self.header[column]) if unit == "auto" else unit
        parse = csv_cells.time_parser(self.head(column), self._decimal, known)
        return lambda row: parse(row[column])

    def _are_seconds_and_rest(self, column: int, rest: int) -> bool:
        seconds, parts = (
            [int(cell) for cell in self.head(k) if cell.isdecimal()] for k in (column, rest)
        )
        whole = 2 * min(len(seconds), len(parts)) > len(self._head)
        stands = len({*seconds}) < len(seconds) or bool(table.unit_in(self.header[rest]))
        return whole and stands and max(parts) < NANOSECONDS and max(seconds) < 2**32

    def _dropped(self, line: int, cause: str, detail: str) -> tuple[None, None, str]:
        text = f"Line {line} is the first that was dropped ({cause}): {detail}."
        if cause == "wrong length":
            notice = Finding("row_wrong_length", text, subject=self.path.name)
        else:
            notice = Finding("row_not_a_number", text, subject=self.path.name)
        if all(notice.code != known.code for known in self.notices):
            self.notices.append(notice)
        return None, None, cause

    def _open(self) -> io.TextIOWrapper:
        try:
            return self.path.open(encoding=self._encoding, errors="replace")
        except LookupError:
            raise InputError(f"signals.csv.encoding: '{self._encoding}' is no encoding") from None
