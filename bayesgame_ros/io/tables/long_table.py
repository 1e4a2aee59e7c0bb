"""Tables with a row for each value, as Foxglove exports them.

Their rows may come by signal or by time. SQLite sorts them on disk, so memory stays flat.
"""

import math
import sqlite3
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import groupby
from operator import itemgetter

from bayesgame_ros.io.tables.csv_cells import looks_like_data
from bayesgame_ros.io.tables.csv_table import CsvTable
from bayesgame_ros.io.tables.table import Row, Table, check_width, normal

_LABELS = ("topic", "field", "signal", "series", "channel", "variable", "name")


class LongTable(Table):
    def __init__(self, source: CsvTable, labels: Sequence[int], value: int) -> None:
        super().__init__(source.path)
        self.notices, self.hint, self.time_column = source.notices, source.hint, 0
        self._numbers = {source.columns[source.time_column]: 0}
        self._dropped: Counter[str] = Counter()
        self._database = sqlite3.connect("")  # A temporary file.
        self._database.execute("CREATE TABLE cells (time INTEGER, signal INTEGER, value REAL)")
        cells = self._cells(source, labels, value)
        self._database.executemany("INSERT INTO cells VALUES (?, ?, ?)", cells)
        self._database.execute("CREATE INDEX by_time ON cells (time)")
        self.columns = list(self._numbers)

    @classmethod
    def of(cls, source: CsvTable) -> "LongTable | None":
        """If the only numbers beside its times are in a column `value`, and text says of what."""
        names = {k: normal(source.columns[k]) for k in source.signals}
        numeric = [k for k in names if any(map(looks_like_data, source.head(k)))]
        values = [k for k in numeric if "time" not in names[k] and "stamp" not in names[k]]
        labels = [k for k, name in names.items() if name in _LABELS and k not in numeric]
        is_long = labels and [names[k] for k in values] == ["value"]
        return cls(source, labels, values[0]) if is_long else None

    def rows(self, columns: Sequence[int], lenient: bool = False) -> Iterator[Row]:
        yield from ((None, None, cause) for cause in self._dropped.elements())
        first, last = self._database.execute("SELECT min(time), max(time) FROM cells").fetchone()
        chosen = ",".join(map(str, map(int, columns)))
        query = f"SELECT * FROM cells WHERE signal IN ({chosen}) ORDER BY time, rowid"
        for time, cells in groupby(self._database.execute(query), itemgetter(0)):
            values = {signal: value for _, signal, value in cells if value is not None}
            self.progress = (time - first) / max(last - first, 1)
            yield time, time, [values.get(k, math.nan) for k in columns]

    def close(self) -> None:
        self._database.close()

    def _cells(
        self, source: CsvTable, labels: Sequence[int], value: int
    ) -> Iterator[tuple[int | None, int, float]]:
        def parse(row: list[str]) -> tuple[str, float]:
            return "/".join(row[k].strip() for k in labels), source.number_or_nan(row[value])

        for _, time, cell in source.read([*labels, value], parse):
            if isinstance(cell, str):
                self._dropped[cell] += 1
                continue
            yield time, self._numbers.setdefault(cell[0], len(self._numbers)), cell[1]
            check_width(len(self._numbers))
