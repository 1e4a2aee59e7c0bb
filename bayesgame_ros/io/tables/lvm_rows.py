"""The rows of a LabVIEW measurement file, each with the segment that it lies in.

The file is text in segments. A line of a header begins with a tag, and has a cell for each channel.
The last one begins with X_Value, and names the columns. A tag holds until a later header repeats
it. Special blocks may stand anywhere, and hold no data.
"""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from datetime import datetime
from decimal import Decimal, InvalidOperation
from typing import NamedTuple

from bayesgame_ros.io.tables.csv_cells import looks_like_data
from bayesgame_ros.io.tables.table import check_width

X_VALUE = "X_Value"
TITLE = "LabVIEW Measurement"

# Among the rows, only these tags begin a header. Any other text there is a row that is broken.
_OPENING_TAGS = re.compile(
    rf"{TITLE}|{X_VALUE}|Test_\w+|UUT_.+|Notes|Channels|Samples|Date|Time|X0|Delta_X|\*\*\*.+"
)
_SPECIAL_START = "***Start_Special***"
_SPECIAL_END = "***End_Special***"


class Channel(NamedTuple):
    """A channel, as it is recognised in each segment."""

    name: str
    namesakes: int
    """How many channels of this name stand before it."""


class Segment:
    """What a header says of the rows under it."""

    def __init__(self, tags: dict[str, list[str]]) -> None:
        self._tags = tags
        self.has_x_columns = cell(tags.get("X_Columns", []), 1) != "No"
        self.columns: dict[Channel, int] = {}
        self.x_columns: dict[int, int] = {}
        """For the column of each channel, that of its X values."""
        check_width(len(tags[X_VALUE]))
        names: list[str] = []
        x_column = 0
        for column, name in enumerate(map(str.strip, tags[X_VALUE])):
            if name == X_VALUE:
                x_column = column
            elif name and name != "Comment":
                self.columns[Channel(name, names.count(name))] = column
                self.x_columns[column] = x_column
                names.append(name)

    def number(self, tag: str, column: int) -> Decimal | None:
        """Return the number that a tag gives for a channel, if it gives one."""
        return to_decimal(self._text(tag, column))

    def start(self, column: int) -> Decimal | None:
        """Return a channel's Date and Time as seconds since the year 1, if it has both."""
        whole, _, fraction = self._text("Time", column).replace(",", ".").partition(".")
        with suppress(ValueError, InvalidOperation):
            moment = datetime.strptime(f"{self._text('Date', column)} {whole}", "%Y/%m/%d %H:%M:%S")
            return int((moment - datetime.min).total_seconds()) + Decimal(f"0.{fraction}")
        return None

    def _text(self, tag: str, column: int) -> str:
        return cell(self._tags.get(tag, []), column).strip()


def read_rows(lines: Iterable[str]) -> Iterator[tuple[int, Segment, list[str]]]:
    """Yield the number, the segment and the cells of each line of data."""
    separator = "\t"
    tags: dict[str, list[str]] = {}
    segment = None
    in_header = True
    in_special_block = False
    for number, line in enumerate(lines, start=1):
        if number == 1 and "," in line:
            separator = ","
        cells = line.split(separator)
        tag = cells[0].strip()
        if in_special_block or tag == _SPECIAL_START:
            in_special_block = tag != _SPECIAL_END
        elif _OPENING_TAGS.fullmatch(tag) or (in_header and _is_tag(tag)):
            tags[tag] = cells
            in_header = tag != X_VALUE
            segment = None
        elif X_VALUE in tags and "".join(cells).strip():
            in_header = False
            segment = segment or Segment(dict(tags))
            yield number, segment, cells


def cell(cells: list[str], column: int) -> str:
    """Return a cell of a line, which is empty if the line ends before it."""
    return cells[column] if column < len(cells) else ""


def to_decimal(text: str) -> Decimal | None:
    """Return the finite number in a cell with either decimal mark, if it holds one."""
    try:
        number = Decimal(text.replace(",", "."))
    except InvalidOperation:
        return None
    return number if number.is_finite() else None


def _is_tag(first_cell: str) -> bool:
    return bool(first_cell) and not looks_like_data(first_cell)
