"""LabVIEW measurement files: text in segments, each under a header of its own.

A line of a header begins with a key, and has a cell for each channel. The last one begins with
X_Value, and names the columns. If the file has no columns of times, those follow from the keys X0
and Delta_X.
"""

from collections.abc import Iterator, Mapping, Sequence
from decimal import Decimal, InvalidOperation
from itertools import islice
from pathlib import Path
from typing import IO

from bayesgame_ros.errors import InputError
from bayesgame_ros.io.tables.csv_cells import looks_like_data
from bayesgame_ros.io.tables.csv_layout import file_encoding, read_lines
from bayesgame_ros.io.tables.csv_table import CsvTable
from bayesgame_ros.io.tables.table import HEAD_ROWS, Table, TableOptions, check_width

LVM_TITLE = b"LabVIEW Measurement"
"""What such a file begins with."""

_TIME = "X_Value"
_FIRST_TIME = "X0"
_TIME_STEP = "Delta_X"


def lvm_tables(path: Path, options: TableOptions) -> list[Table]:
    """Return a table for each set of channels that share their times."""
    with path.open(encoding=file_encoding(path), errors="replace") as text:
        lines = list(islice(read_lines(text), HEAD_ROWS))
    separator = "," if lines[0].endswith(",") else "\t"
    header: dict[str, list[str]] = {}
    for line in lines:
        cells = line.split(separator)
        header.setdefault(cells[0], cells)
    if _TIME not in header:
        raise InputError(f"it has no line that begins with {_TIME}; save it with its headers")
    check_width(len(header[_TIME]))

    implicit_times = _cell(header.get("X_Columns", []), 1) == "No"
    groups = _group_by_times(header, implicit_times)
    if not groups:
        raise InputError("it has no channels; record it again")
    unit = "s" if options.time_unit == "auto" else options.time_unit
    options = options._replace(time=options.time or _TIME, time_unit=unit)
    return [_LvmTable(path, options, separator, columns, implicit_times) for columns in groups]


def _group_by_times(header: Mapping[str, list[str]], implicit_times: bool) -> list[list[int]]:
    """Return the columns of each table: that of its times, and then those of its channels."""
    groups: dict[object, list[int]] = {}
    time_column = 0
    for column, name in enumerate(header[_TIME]):
        if name == _TIME:
            time_column = column
        elif name.strip() and name != "Comment":
            first_time = _cell(header.get(_FIRST_TIME, []), column)
            time_step = _cell(header.get(_TIME_STEP, []), column)
            timing = (first_time, time_step) if implicit_times else time_column
            groups.setdefault(timing, [time_column]).append(column)
    return list(groups.values())


class _LvmTable(CsvTable):
    """Some columns of the file, which it presents to the CSV reader as plain lines."""

    def __init__(
        self,
        path: Path,
        options: TableOptions,
        separator: str,
        file_columns: Sequence[int],
        implicit_times: bool,
    ) -> None:
        self._separator = separator
        self._file_columns = file_columns
        self._implicit_times = implicit_times
        super().__init__(path, options)

    def _lines(self, text: IO[str]) -> Iterator[str]:
        """Yield a line for each of the file's, so that their numbers stay. Headers become blank."""
        segment_header: dict[str, str] = {}
        in_header = True
        row_index = 0
        for line in read_lines(text):
            cells = line.split(self._separator)
            key = cells[0]
            own_cells = [_cell(cells, column) for column in self._file_columns]
            if key == _TIME:
                in_header = False
                row_index = 0
            elif in_header or (key.strip() and not looks_like_data(key)):
                in_header = True
                segment_header[key] = own_cells[1]  # This is the cell of its first channel.
                own_cells = []
            elif self._implicit_times and any(own_cells):
                own_cells[0] = _implicit_time(segment_header, row_index)
                row_index += 1
            yield "\t".join(own_cells)


def _cell(cells: Sequence[str], column: int) -> str:
    """Return a cell of a line, which is empty if the line ends before it."""
    return cells[column] if column < len(cells) else ""


def _implicit_time(segment_header: Mapping[str, str], row_index: int) -> str:
    """Return X0 + row_index · Delta_X, written with the file's decimal mark."""
    try:
        first_time = Decimal(segment_header[_FIRST_TIME].replace(",", "."))
        time_step = Decimal(segment_header[_TIME_STEP].replace(",", "."))
    except (KeyError, InvalidOperation):
        raise InputError("it gives neither times nor X0 and Delta_X; save an X column") from None
    time = f"{first_time + row_index * time_step:.9f}"
    return time.replace(".", ",") if "," in segment_header[_TIME_STEP] else time
