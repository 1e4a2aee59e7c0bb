"""A single file of one table, with access to its rows."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from bayesgame_ros.io.tables.csv_layout import MAX_LINE
from bayesgame_ros.io.tables.table import MAX_COLUMNS, TableOptions
from bayesgame_ros.io.tables.table_log import TableLog

__all__ = ["MAX_COLUMNS", "MAX_LINE", "CsvLog"]


class CsvLog(TableLog):
    def __init__(
        self,
        path: Path,
        time: str | None = None,
        time_unit: str = "auto",
        encoding: str | None = None,
        decimal: str = "auto",
    ) -> None:
        super().__init__(path, TableOptions(time, time_unit, encoding, decimal))
        self.time_column = self.tables[0].time_column

    def rows(
        self, columns: Sequence[int], lenient: bool = False
    ) -> Iterator[tuple[int | None, list[float] | str]]:
        """Each row's time and readings, or why it has none. `lenient` reads text as NaN."""
        return (row[1:] for row in self.tables[0].rows(columns, lenient))
