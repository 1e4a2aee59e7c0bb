"""What every table offers, whatever its format, and how its columns are found by name."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from bayesgame_ros.errors import InputError
from bayesgame_ros.findings import Finding
from bayesgame_ros.signals.readings import Readings

MAX_COLUMNS = 4096
"""A wider table is refused, which bounds the memory and the time for finding its columns."""
HEAD_ROWS = 200
"""A table's layout and the kinds of its columns are judged from so many rows at its start."""
SLOWEST_RATE = 1e-3
FASTEST_RATE = 1e9
"""The bounds of a given rate in rows per second, between which nanoseconds can hold its times."""

_MOST_NAMES_SHOWN = 100  # An error lists so many of the columns.

TableRow = tuple[int | None, int | None, Readings]
"""A row's stamp and arrival in nanoseconds, and its readings, in which an empty cell is NaN. The
stamp of a message without a header is zero. A row that cannot be read has None for both times, and
the cause."""


class TableOptions(NamedTuple):
    """The `signals.csv` section of a game file."""

    time: str | None = None
    """The name of the time column."""
    time_unit: str = "auto"
    encoding: str | None = None
    decimal: str = "auto"
    """The decimal mark."""
    rate: float | None = None
    """The rows per second of a table that has no time column."""


class MissingTimeError(InputError):
    """A table has no time column, and no rate was given."""


class Table:
    """Named columns over one time. It is read anew at each call of `rows`."""

    columns: list[str]
    time_column: int
    """If a given rate times the rows, this column has no name, and cannot be read."""
    hint = ""
    """A sentence, after a space, on why a column may not be found."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.progress = 0.0
        """The share of the rows that has been read."""
        self.notices: list[Finding] = []
        """The first dropped row of each cause."""

    @property
    def named_columns(self) -> list[int]:
        """The columns that have a name, other than the time. A game file can name any of them."""
        return [k for k, name in enumerate(self.columns) if name and k != self.time_column]

    @property
    def signals(self) -> list[int]:
        """Those of them that are listed. A format may leave out some, such as second names."""
        return self.named_columns

    def rows(self, columns: Sequence[int], lenient: bool = False) -> Iterator[TableRow]:
        """Yield each row with the readings of these columns. `lenient` reads text as NaN."""
        raise NotImplementedError

    def close(self) -> None:
        """Release what it keeps open between reads, which for most tables is nothing."""


def normalise(name: str) -> str:
    """Return a name in lower case, with one underscore for each run of spaces and punctuation."""
    folded = unicodedata.normalize("NFKC", name).casefold()
    return re.sub(r"[\W_]+", "_", folded).strip("_")


def find_columns(names: Sequence[str], wanted: str) -> list[int]:
    """Return the columns that have exactly this name, or else those that have it if normalised."""
    exact = [k for k, name in enumerate(names) if name == wanted]
    if exact:
        return exact
    normalised = normalise(wanted)
    return [k for k, name in enumerate(names) if name and normalise(name) == normalised]


def list_names(names: Sequence[str]) -> str:
    """Return the names of columns as an error lists them."""
    return ", ".join(name for name in names[:_MOST_NAMES_SHOWN] if name)


def check_width(columns: int) -> None:
    """Raise an error if a table has too many columns."""
    if columns > MAX_COLUMNS:
        raise InputError(f"it has {columns} columns, and the limit is {MAX_COLUMNS}; export fewer")
