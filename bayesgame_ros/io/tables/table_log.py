"""Tables as logs: one file, or a folder with a file for each topic."""

import heapq
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from bayesgame_ros.errors import InputError
from bayesgame_ros.findings import Finding
from bayesgame_ros.io.tables.table import Table, TableOptions, check_width, find_columns, list_names
from bayesgame_ros.io.tables.table_files import open_tables, table_files
from bayesgame_ros.io.tables.table_streams import group_channels, stream_records
from bayesgame_ros.signals.mapping import Channel, SignalMap, Stream
from bayesgame_ros.signals.readings import Record

_MOST_FILES_EXPLAINED = 3  # An error says of so many files why they were not read.


class _Place(NamedTuple):
    """One column of one table."""

    table: Table
    column: int


class TableLog:
    """The tables of a file or a folder. Close it after use."""

    def __init__(self, path: Path, options: TableOptions, part: Table | None = None) -> None:
        """`part` is a table that stands in for the whole log, such as one of its trials."""
        self.path = path
        self.options = options
        self._is_folder = path.is_dir()
        self._own_notices: list[Finding] = []
        self.unread: dict[str, str] = {}
        """The files of a folder that hold no table, and why."""
        self.tables = [part] if part else self._open_tables()
        self._lead_table = self.tables[0]

        self._places = [
            _Place(table=table, column=column)
            for table in self.tables
            for column in range(len(table.columns))
        ]
        self.columns = [place.table.columns[place.column] for place in self._places]
        """The names of all tables' columns, one table after the other."""
        self._name_counts = Counter(self.columns)
        check_width(len(self.columns))

    @property
    def progress(self) -> float:
        """The share of the rows that has been read."""
        return self._lead_table.progress

    @property
    def notices(self) -> list[Finding]:
        """What was missing or unreadable so far. In a folder, a text begins with its file."""
        notices = list(self._own_notices)
        for table in self.tables:
            prefix = f"{table.path.name}: " if self._is_folder else ""
            notices += [replace(notice, text=prefix + notice.text) for notice in table.notices]
        return notices

    @property
    def warnings(self) -> list[str]:
        """The texts of the notices."""
        return [notice.text for notice in self.notices]

    def findings(self) -> list[Finding]:
        """Return nothing, since a column cannot be doubtful as a bag's field can."""
        return []

    def name(self, table: Table, column: int) -> str:
        """Return what a game file calls a column: with its file's stem, if another has it too."""
        name = table.columns[column]
        if self._is_folder and self._name_counts[name] > 1:
            return _qualified_name(table, column)
        return name

    def select(self, mapping: SignalMap) -> tuple[list[Stream], Iterator[Record]]:
        """Return the streams of the mapping's columns, and their records in order of arrival."""
        channels_of: dict[Table, list[Channel]] = {}
        columns_of: dict[Table, list[int]] = {}
        for channel in self._without_absent_sources(mapping.channels):
            place = self._find(channel)
            time_base = channel.time_base if self._is_folder else "auto"  # A file has one clock.
            own_channel = channel._replace(type=None, time_base=time_base)
            channels_of.setdefault(place.table, []).append(own_channel)
            columns_of.setdefault(place.table, []).append(place.column)
        self._lead_table = next(iter(channels_of))

        streams: list[Stream] = []
        records = []
        for table, channels in channels_of.items():
            columns = columns_of[table]
            groups = group_channels(channels, table.rows(columns))
            records.append(stream_records(table.rows(columns), channels, groups, len(streams)))
            for group in groups:
                members = [channels[index] for index in group]
                streams.append(self._new_stream(table, members, is_only_one=len(groups) == 1))
        return streams, heapq.merge(*records, key=_arrival)

    def close(self) -> None:
        """Close all tables."""
        for table in self.tables:
            table.close()

    def _open_tables(self) -> list[Table]:
        if not self._is_folder:
            return open_tables(self.path, self.options)
        tables = []
        for file in table_files(self.path):
            try:
                tables += open_tables(file, self.options, stamped=True)
            except InputError as error:  # The file of /rosout, for one, holds only text.
                self.unread[file.name] = str(error)
        if not tables:
            raise InputError(f"none of its files can be read.{self._explain_unread()}")
        return tables

    def _explain_unread(self) -> str:
        causes = islice(self.unread.items(), _MOST_FILES_EXPLAINED)
        return "".join(f" In {file}, {cause}." for file, cause in causes)

    def _new_stream(self, table: Table, channels: Sequence[Channel], is_only_one: bool) -> Stream:
        """Return a stream that is named after its file, or else after its columns."""
        name = table.path.name if is_only_one else ", ".join(each.column for each in channels)
        topic = table.path.stem if self._is_folder else channels[0].topic
        return Stream(name, [channel._replace(topic=topic) for channel in channels])

    def _without_absent_sources(self, channels: Sequence[Channel]) -> list[Channel]:
        """Leave out each optional source of which no column is there, and give notice of it."""
        present_keys = {
            channel.key
            for channel in channels
            if not channel.optional or self._places_named(channel.column)
        }
        present = [channel for channel in channels if channel.key in present_keys]
        absent = [channel for channel in channels if channel.key not in present_keys]
        if absent:
            names = ", ".join(channel.column for channel in absent)
            has_other_part = any(channel.held for channel in present)
            what = "that part of the reference" if has_other_part else "the reference"
            text = f"The log has no columns {names}, so {what} is zero."
            self._own_notices = [Finding("reference_absent", text, subject=absent[0].key)]
        return present

    def _places_named(self, name: str) -> list[_Place]:
        """Return the columns with this name, which in a folder may begin with the file's stem."""
        found = find_columns(self.columns, name)
        if not found and self._is_folder:
            qualified = [_qualified_name(place.table, place.column) for place in self._places]
            found = find_columns(qualified, name)
        return [self._places[index] for index in found]

    def _find(self, channel: Channel) -> _Place:
        """Return the one column of a channel, or raise an error that says how to name it."""
        name = channel.column
        found = self._places_named(name)
        if len({place.table.path for place in found}) > 1:
            example = self.name(found[0].table, found[0].column)
            raise InputError(
                f"{len(found)} of its files have a column '{name}'. Name one, as in "
                f"'{example}'; or if each file is a trial, replay the files themselves"
            )
        if len(found) > 1:
            raise InputError(f"{len(found)} columns are named '{name}'; rename all but one")
        if not found:
            cure = "Name the right ones under signals in the game file"
            if channel.state:
                cure += ", or list a state that has no sensor under signals.unmeasured"
            raise InputError(
                f"it has no column '{name}'; its columns are {list_names(self.columns)}. "
                f"{cure}.{self.tables[0].hint}{self._explain_unread()}"
            )
        return found[0]


def _qualified_name(table: Table, column: int) -> str:
    return f"{table.path.stem}/{table.columns[column]}"


def _arrival(record: Record) -> int:
    """Return the time by which to merge a record. One that has none goes first."""
    _, _, arrival, _ = record
    return arrival or 0
