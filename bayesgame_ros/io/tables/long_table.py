"""Tables in long format, with a row for each value, as Foxglove exports them.

Their rows may come by signal or by time. SQLite sorts them on disk, so the memory does not grow.
"""

import math
import sqlite3
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from itertools import groupby, zip_longest
from operator import itemgetter

from bayesgame_ros.errors import InputError
from bayesgame_ros.findings import Effect, Finding
from bayesgame_ros.io.tables.csv_cells import looks_like_data
from bayesgame_ros.io.tables.csv_table import CsvTable
from bayesgame_ros.io.tables.restarts import TimeSpan
from bayesgame_ros.io.tables.table import Table, TableRow, check_width, normalise

# The normalised names of the columns that may say which signal a value belongs to.
_LABEL_NAMES = ("topic", "field", "signal", "series", "channel", "variable", "name")


class LongTable(Table):
    """A long table, pivoted so that it has the time and then a column for each signal."""

    def __init__(self, source: CsvTable, label_columns: Sequence[int], value_column: int) -> None:
        super().__init__(source.path)
        self.notices = source.notices
        self.hint = source.hint
        self.time_column = 0
        if not source.has_times:
            raise InputError("it has a row for each value, so a rate cannot time it; add the times")
        self._column_of = {source.columns[source.time_column]: self.time_column}
        self._dropped: Counter[str] = Counter()

        self._database = sqlite3.connect("")  # Without a name, it is a temporary file.
        self._database.execute("CREATE TABLE cells (time, stamp, signal, value)")
        cells = self._read_cells(source, label_columns, value_column)
        self._database.executemany("INSERT INTO cells VALUES (?, ?, ?, ?)", cells)
        self._database.execute("CREATE INDEX by_time ON cells (time, stamp)")
        self.columns = list(self._column_of)

    @classmethod
    def of(cls, source: CsvTable) -> "LongTable | None":
        """Return the pivoted table, or None if the source is not in long format.

        It is if its only numbers beside its times are in a column `value`, and text says of what.
        """
        label_columns = []
        value_columns = []
        for column in source.signals:
            name = normalise(source.columns[column])
            is_numeric = any(map(looks_like_data, source.first_cells(column)))
            if is_numeric and "time" not in name and "stamp" not in name:
                value_columns.append(column)
            elif not is_numeric and name in _LABEL_NAMES:
                label_columns.append(column)
        value_names = [normalise(source.columns[column]) for column in value_columns]
        if label_columns and value_names == ["value"]:
            return cls(source, label_columns, value_columns[0])
        return None

    def rows(self, columns: Sequence[int], lenient: bool = False) -> Iterator[TableRow]:
        """Yield the rows that were dropped, and then a row for each time. Text is always NaN.

        Where a signal has several values at one time, each gets a row.
        """
        for cause in self._dropped.elements():
            yield None, None, cause
        first, last = self._database.execute("SELECT min(time), max(time) FROM cells").fetchone()
        chosen = ",".join(str(int(column)) for column in columns)
        query = f"SELECT * FROM cells WHERE signal IN ({chosen}) ORDER BY time, stamp, rowid"
        for (time, stamp), cells in groupby(self._database.execute(query), key=itemgetter(0, 1)):
            values = defaultdict(list)
            for _, _, signal, value in cells:
                if value is not None:  # SQLite stores NaN as NULL.
                    values[signal].append(value)
            self.progress = (time - first) / max(last - first, 1)
            for row in zip_longest(*(values[column] for column in columns), fillvalue=math.nan):
                yield stamp, time, list(row)

    def close(self) -> None:
        """Close the database, which removes its file."""
        self._database.close()

    def _read_cells(
        self, source: CsvTable, label_columns: Sequence[int], value_column: int
    ) -> Iterator[tuple[int | None, int | None, int, float]]:
        """Yield each row's time, stamp, column and value. A new label gets a new column."""

        def parse(row: list[str]) -> tuple[str, float]:
            label = "/".join(row[column].strip() for column in label_columns)
            return label, source.number_or_nan(row[value_column])

        spans: defaultdict[str, TimeSpan] = defaultdict(TimeSpan)
        newest: dict[str, int | None] = {}
        for stamp, time, parsed in source.read([*label_columns, value_column], parse):
            if isinstance(parsed, str):
                self._dropped[parsed] += 1
                continue
            label, value = parsed
            if spans[label].restarts_at(newest.get(label), time):
                self._notify_restart(label)
            spans[label].add(newest.get(label))
            newest[label] = time
            if label not in self._column_of:
                self._column_of[label] = len(self._column_of)
                check_width(len(self._column_of))
            yield time, stamp, self._column_of[label], value

    def _notify_restart(self, label: str) -> None:
        if any(notice.code == "time_jumped" for notice in self.notices):
            return
        text = (
            f"The time of {label} restarts. A table with a row for each value is sorted by time, "
            "so several trials in it are mixed up; export each to a file of its own."
        )
        self.notices.append(Finding("time_jumped", text, subject=label, effect=Effect.DOUBT))
