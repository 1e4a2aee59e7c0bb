"""Tables as logs. Columns that are filled together are one stream, and are aligned like a topic."""

import heapq
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np

from bayesgame_ros.errors import InputError
from bayesgame_ros.findings import Finding
from bayesgame_ros.io.tables.table import Row, Table, TableOptions, check_width, listing, matches
from bayesgame_ros.io.tables.table_files import open_tables, table_files
from bayesgame_ros.signals.mapping import Channel, Record, SignalMap, Stream

_JUDGED = 20_000  # Rows that show which columns go together.
_TOGETHER = 0.9  # Columns that share this many of their rows do; a cell that lacks is then a fault.


class TableLog:
    """One file, or a folder of them."""

    def __init__(self, path: Path, options: TableOptions) -> None:
        self.path, self.options = path, options
        self._notes: list[Finding] = []
        self.unread: dict[str, str] = {}
        """The files of a folder that hold no table, and why."""
        self.tables = self._open_folder() if path.is_dir() else open_tables(path, options)
        self._places = [(table, k) for table in self.tables for k in range(len(table.columns))]
        self.columns = [table.columns[k] for table, k in self._places]
        self._counts, self._reading = Counter(self.columns), self.tables[0]
        check_width(len(self.columns))

    @property
    def progress(self) -> float:
        return self._reading.progress

    @property
    def notices(self) -> list[Finding]:
        return self._notes + [
            replace(notice, text=f"{table.path.name}: {notice.text}")
            if self.path.is_dir()
            else notice
            for table in self.tables
            for notice in table.notices
        ]

    @property
    def warnings(self) -> list[str]:
        return [notice.text for notice in self.notices]

    def findings(self) -> list[Finding]:
        return []

    def name(self, table: Table, column: int) -> str:
        """What a game file calls a column: with its file's stem, if another file has it too."""
        name = table.columns[column]
        return (
            f"{table.path.stem}/{name}" if self._counts[name] > 1 and self.path.is_dir() else name
        )

    def select(self, mapping: SignalMap) -> tuple[list[Stream], Iterator[Record]]:
        wanted: dict[Table, list[tuple[Channel, int]]] = {}
        for channel in self._present(mapping.channels):
            table, column = self._find(channel)
            base = channel.time_base if self.path.is_dir() else "auto"  # One file has one clock.
            own = channel._replace(type=None, time_base=base)
            wanted.setdefault(table, []).append((own, column))
        streams: list[Stream] = []
        sources = []
        for table, found in wanted.items():
            channels, columns = zip(*found)
            groups = _group(channels, islice(table.rows(columns), _JUDGED))
            sources.append(_records(table.rows(columns), channels, groups, len(streams)))
            for group in groups:
                name = ", ".join(channels[j].column for j in group)
                topic = table.path.stem if self.path.is_dir() else channels[group[0]].topic
                parts = [channels[j]._replace(topic=topic) for j in group]
                streams.append(Stream(table.path.name if len(groups) == 1 else name, parts))
        self._reading = next(iter(wanted))
        return streams, heapq.merge(*sources, key=lambda record: record[2] or 0)

    def close(self) -> None:
        for table in self.tables:
            table.close()

    def _open_folder(self) -> list[Table]:
        tables = []
        for file in table_files(self.path):
            try:
                tables += open_tables(file, self.options, stamped=True)
            except InputError as error:  # Such as that of /rosout, which holds only text.
                self.unread[file.name] = str(error)
        if not tables:
            raise InputError(f"none of its files can be read.{self._why_unread()}")
        return tables

    def _why_unread(self) -> str:
        return "".join(f" In {name}, {why}." for name, why in islice(self.unread.items(), 3))

    def _present(self, channels: Sequence[Channel]) -> list[Channel]:
        """Without the optional sources of which no column is there."""
        found = {c.key for c in channels if not c.optional or self._matches(c.column)}
        if absent := ", ".join(channel.column for channel in channels if channel.key not in found):
            part = "that part of " * any(c.held and c.key in found for c in channels)
            note = f"The log has no columns {absent}, so {part}the reference is zero."
            self._notes = [Finding("reference_absent", note, subject="signals.reference")]
        return [channel for channel in channels if channel.key in found]

    def _matches(self, name: str) -> list[int]:
        qualified = [f"{table.path.stem}/{table.columns[k]}" for table, k in self._places]
        return matches(self.columns, name) or matches(qualified * self.path.is_dir(), name)

    def _find(self, channel: Channel) -> tuple[Table, int]:
        name, found = channel.column, [self._places[k] for k in self._matches(channel.column)]
        if len({table.path for table, _ in found}) > 1:
            raise InputError(
                f"{len(found)} of its files have a column '{name}'. Name one, as in "
                f"'{self.name(*found[0])}'; or if each file is a trial, replay the files themselves"
            )
        if len(found) > 1:
            raise InputError(f"{len(found)} columns are named '{name}'; rename all but one")
        if not found:
            cure = ", or list a state that has no sensor under signals.unmeasured" * channel.state
            raise InputError(
                f"it has no column '{name}'; its columns are {listing(self.columns)}. Name the "
                f"right ones under signals in the game file{cure}.{self.tables[0].hint}"
                f"{self._why_unread()}"
            )
        return found[0]


def _group(channels: Sequence[Channel], rows: Iterable[Row]) -> list[list[int]]:
    """The channels of each stream. A column that stays empty goes with the first, as its field."""
    readings = (values for _, _, values in rows if isinstance(values, list))
    filled = np.fromiter(
        (value == value for values in readings for value in values), dtype=bool
    ).reshape(-1, len(channels))
    groups: list[list[int]] = []
    for j, channel in enumerate(channels):
        for group in groups:
            ours, theirs = filled[:, j], filled[:, group[0]]
            together = (ours & theirs).sum() >= _TOGETHER * (ours | theirs).sum()
            blank = not (ours.any() or channel.held)
            if (together or blank) and channels[group[0]].timing[:2] == channel.timing[:2]:
                group.append(j)
                break
        else:
            groups.append([j])
    return groups


def _records(
    rows: Iterable[Row], channels: Sequence[Channel], groups: list[list[int]], first: int
) -> Iterator[Record]:
    """A row is a message of each stream that it has a cell of. A reference's empty cell holds."""
    held = {j: math.nan for j, channel in enumerate(channels) if channel.held}
    for stamp, arrival, readings in rows:
        if isinstance(readings, str):
            yield first, None, None, readings
            continue
        whole = not math.isnan(sum(readings))
        for k, group in enumerate(groups, first):
            if whole or not all(math.isnan(readings[j]) for j in group):
                for j in held.keys() & group:
                    readings[j] = held[j] = held[j] if math.isnan(readings[j]) else readings[j]
                yield k, stamp, arrival, [readings[j] for j in group]
