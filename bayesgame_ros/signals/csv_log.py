"""CSV logs, as programs and spreadsheets save them. They are streamed, so their size is free."""

import csv
import io
import os
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO

from bayesgame_ros.errors import InputError
from bayesgame_ros.signals import csv_cells
from bayesgame_ros.signals.mapping import Record, SignalMap, Stream
from bayesgame_ros.text import LEGACY, detect_encoding

MAX_COLUMNS = 4096
MAX_LINE = 262_144
_HEAD_LINES = 200
_TIME = re.compile(r"(?:time|timestamp|time_stamp|stamp|datetime|t)(?:_(?:in_)?(\w+))?")
_UNIT_WORDS = {
    **dict.fromkeys(["s", "sec", "secs", "seconds"], "s"),
    **dict.fromkeys(["ms", "msec", "millis", "milliseconds"], "ms"),
    **dict.fromkeys(["us", "μs", "usec", "micros", "microseconds"], "us"),
    **dict.fromkeys(["ns", "nsec", "nanos", "nanoseconds"], "ns"),
}


class CsvLog:
    def __init__(
        self,
        path: Path,
        time: str | None = None,
        time_unit: str = "auto",
        encoding: str | None = None,
        decimal: str = "auto",
    ) -> None:
        self.path, self.progress = path, 0.0
        self.warnings: list[str] = []
        with path.open("rb") as file:
            self._encoding = encoding or detect_encoding(file.read(65536))
        with self._open() as text:
            head = [line for line, _ in zip(_lines(text), range(_HEAD_LINES))]
        self._delimiter, self.columns, self._first_line = _find_table(head)
        rows = [row for row in self._split(head[self._first_line :]) if any(map(str.strip, row))]
        self.time_column = self._find(time) if time else self._find_time()
        self._decimal = decimal
        if decimal == "auto":
            self._decimal = csv_cells.detect_decimal(cell for row in rows for cell in row)
        named = _UNIT_WORDS.get(_normal(self.columns[self.time_column]).rpartition("_")[2])
        times = [row[self.time_column] for row in rows if len(row) > self.time_column]
        unit = named if time_unit == "auto" else time_unit
        self._time = csv_cells.time_parser(times, self._decimal, unit)

    def select(self, mapping: SignalMap) -> tuple[list[Stream], Iterator[Record]]:
        optional = [channel for channel in mapping.channels if channel.optional]
        channels = list(mapping.channels)
        if optional and not any(self._matches(channel.column) for channel in optional):
            names = ", ".join(channel.column for channel in optional)
            self.warnings.append(f"The log has no columns {names}, so the reference is zero.")
            channels = [channel for channel in channels if not channel.optional]
        stream = Stream(self.path.name, [c._replace(type=None, time_base="auto") for c in channels])
        rows = self.rows([self._find(channel.column) for channel in channels])
        streams = stream.split(lambda channel: channel.time_shift)
        if len(streams) == 1:
            return [stream], ((0, time, time, readings) for time, readings in rows)
        places = [[stream.channels.index(channel) for channel in s.channels] for s in streams]
        return streams, (
            (k, time, time, readings if isinstance(readings, str) else [readings[j] for j in own])
            for time, readings in rows
            for k, own in enumerate(places[:1] if time is None else places)
        )

    def rows(
        self, columns: Sequence[int], lenient: bool = False
    ) -> Iterator[tuple[int | None, list[float] | str]]:
        """Each row's time and readings, or why it has none. `lenient` reads text as NaN."""
        size, needed = self.path.stat().st_size, max([*columns, self.time_column]) + 1
        with self._open() as text:
            for number, row in enumerate(self._split(_lines(text)), 1):
                if number % 512 == 0:
                    self.progress = os.lseek(text.fileno(), 0, os.SEEK_CUR) / size
                if number <= self._first_line or not "".join(row).strip(" \t\x1a\0"):
                    continue
                comment = row[0].startswith("#") and len(row) < needed
                if comment or [cell.strip() for cell in row] == self.columns:
                    continue
                if len(row) < needed or any(map(str.strip, row[len(self.columns) :])):
                    yield None, self._complain(number, "wrong length", f"it has {len(row)} cells")
                    continue
                cells = [row[k] for k in columns]
                if lenient:
                    cells = [
                        c if ":" not in c and csv_cells.looks_like_data(c) else "" for c in cells
                    ]
                try:
                    yield self._time(row[self.time_column]), self._numbers(cells)
                except ValueError as error:
                    cell = str(error).rpartition(": ")[2].strip("'")
                    yield None, self._complain(number, "not a number", f"it holds '{cell[:40]}'")

    def close(self) -> None:
        """Nothing stays open between reads."""

    def _numbers(self, cells: list[str]) -> list[float]:
        if self._decimal == ".":
            try:
                return list(map(float, cells))
            except ValueError:
                pass
        return [float(csv_cells.plain_number(cell, self._decimal)) for cell in cells]

    def _complain(self, line: int, cause: str, detail: str) -> str:
        if not any(f"({cause})" in warning for warning in self.warnings):
            self.warnings.append(f"Line {line} is the first that was dropped ({cause}): {detail}.")
        return cause

    def _open(self) -> io.TextIOWrapper:
        try:
            return self.path.open(encoding=self._encoding, errors="replace")
        except LookupError:
            raise InputError(f"signals.csv.encoding: '{self._encoding}' is no encoding") from None

    def _split(self, lines: Iterable[str]) -> Iterator[list[str]]:
        return (_cells(line, self._delimiter) for line in lines)

    def _matches(self, name: str) -> list[int]:
        exact = [k for k, column in enumerate(self.columns) if column == name]
        return exact or [k for k, c in enumerate(self.columns) if c and _normal(c) == _normal(name)]

    def _find(self, name: str) -> int:
        matches = self._matches(name)
        if len(matches) > 1:
            raise InputError(f"{len(matches)} columns are named '{name}'; rename all but one")
        if not matches:
            legacy = " It is not UTF-8; if names look wrong, set signals.csv.encoding."
            raise InputError(
                f"it has no column '{name}'; its columns are {self._listing()}. Name the right "
                f"ones under signals in the game file.{legacy if self._encoding == LEGACY else ''}"
            )
        return matches[0]

    def _find_time(self) -> int:
        if self._matches("time"):
            return self._find("time")
        for k, column in enumerate(self.columns):
            match = _TIME.fullmatch(_normal(column))
            if match and (match[1] is None or match[1] in _UNIT_WORDS):
                return k
        raise InputError(
            f"it has no time column; its columns are {self._listing()}. Name it in signals.csv.time"
        )

    def _listing(self) -> str:
        return ", ".join(column for column in self.columns[:100] if column)


def _lines(text: IO[str]) -> Iterator[str]:
    while line := text.readline(MAX_LINE + 1):
        if len(line) > MAX_LINE:
            raise InputError(f"it has a line of over {MAX_LINE:,} characters, the limit for CSV")
        yield line.rstrip("\n")


def _cells(line: str, delimiter: str) -> list[str]:
    if '"' not in line:
        return line.split(None if delimiter == " " else delimiter)
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]


def _find_table(head: list[str]) -> tuple[str, list[str], int]:
    """The delimiter, the header and the first line of data. Titles and units are passed over."""
    best: tuple[int, str, list[str], int] | None = None
    for delimiter in "\t;|, ":
        header: list[str] = []
        for number, line in enumerate(head):
            cells = [c.strip() for c in _cells(line.lstrip("#\ufeff"), delimiter)]
            filled = [cell for cell in cells if cell]
            if len(cells) > MAX_COLUMNS:
                raise InputError(f"it has {len(cells)} columns, and the limit is {MAX_COLUMNS}")
            named, numbers = sum(map(bool, header)), sum(map(csv_cells.looks_like_data, filled))
            if numbers < 2 or 2 * numbers < len(filled) or line.startswith("# "):
                header = cells if len(filled) > named else header
            elif named >= 2:
                if len(filled) <= len(header) + 1 and (best is None or named > best[0]):
                    unnamed_index = [""] * (len(filled) > len(header))
                    best = named, delimiter, unnamed_index + header, number
                break
        if best and delimiter == ",":
            break
    if best is None:
        raise InputError(
            f"no header with rows of numbers under it is in its first {_HEAD_LINES} lines. A CSV "
            "log needs named columns, divided by tabs or semicolons if it has decimal commas"
        )
    return best[1:]


def _normal(name: str) -> str:
    return re.sub(r"[\W_]+", "_", unicodedata.normalize("NFKC", name).casefold()).strip("_")
