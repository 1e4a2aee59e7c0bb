"""LabVIEW measurement files: text in segments, each under a header of its own."""

from collections.abc import Iterator, Sequence
from decimal import Decimal, InvalidOperation
from itertools import islice
from pathlib import Path
from typing import IO

from bayesgame_ros.errors import InputError
from bayesgame_ros.io.tables.csv_cells import looks_like_data
from bayesgame_ros.io.tables.csv_layout import HEAD_LINES, read_lines
from bayesgame_ros.io.tables.csv_table import CsvTable
from bayesgame_ros.io.tables.table import Table, TableOptions, check_width
from bayesgame_ros.support.text import detect_encoding

TITLE = "LabVIEW Measurement"
_TIME = "X_Value"


def lvm_tables(path: Path, options: TableOptions) -> list[Table]:
    """One for each set of channels that share their times."""
    with path.open("rb") as file:
        encoding = detect_encoding(file.read(65536))
    with path.open(encoding=encoding, errors="replace") as text:
        head = list(islice(read_lines(text), HEAD_LINES))
    delimiter = "," if head[0].endswith(",") else "\t"
    fields = {cells[0]: cells for cells in (line.split(delimiter) for line in reversed(head))}
    if _TIME not in fields:
        raise InputError(f"it has no line that begins with {_TIME}; save it with its headers")
    check_width(len(fields[_TIME]))
    counted = fields.get("X_Columns", [])[1:2] == ["No"]
    groups: dict[object, list[int]] = {}
    for k, name in enumerate(fields[_TIME]):
        if name == _TIME:
            time = k
        elif name.strip() and name != "Comment":
            timing = [tuple(fields.get(key, [])[k : k + 1]) for key in ("X0", "Delta_X")]
            groups.setdefault(tuple(timing) if counted else time, [time]).append(k)
    if not groups:
        raise InputError("it has no channels; record it again")
    unit = "s" if options.time_unit == "auto" else options.time_unit
    options = options._replace(time=options.time or _TIME, time_unit=unit)
    return [_LvmTable(path, options, delimiter, kept, counted) for kept in groups.values()]


class _LvmTable(CsvTable):
    """Passes the `kept` columns on as plain lines. `counted` times follow from X0 and Delta_X."""

    def __init__(
        self, path: Path, options: TableOptions, delimiter: str, kept: Sequence[int], counted: bool
    ) -> None:
        self._separator, self._kept, self._counted = delimiter, kept, counted
        super().__init__(path, options)

    def _lines(self, text: IO[str]) -> Iterator[str]:
        count: int | None = None
        timing: dict[str, str] = {}
        for line in read_lines(text):
            cells = line.split(self._separator)
            own = ["".join(cells[k : k + 1]) for k in self._kept]
            if cells[0] == _TIME:
                count = 0
            elif count is None or (cells[0].strip() and not looks_like_data(cells[0])):
                count, timing[cells[0]], own = None, own[1], []
            elif self._counted and any(own):
                own[0], count = _counted_time(timing, count), count + 1
            yield "\t".join(own)


def _counted_time(timing: dict[str, str], count: int) -> str:
    try:
        first, step = (Decimal(timing[key].replace(",", ".")) for key in ("X0", "Delta_X"))
    except (KeyError, InvalidOperation):
        raise InputError("it gives neither times nor X0 and Delta_X; save an X column") from None
    time = f"{first + count * step:.9f}"
    return time.replace(".", ",") if "," in timing["Delta_X"] else time
