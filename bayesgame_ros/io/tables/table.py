"""What every table offers, whatever its format, and how its columns are found by name."""

import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from bayesgame_ros.errors import InputError
from bayesgame_ros.findings import Finding

MAX_COLUMNS = 4096

Row = tuple[int | None, int | None, list[float] | str]
"""A row's stamp and arrival, and its readings or why it has none. An empty cell is NaN."""

_TIME = re.compile(r"(?:time|timestamp|time_stamp|stamp|datetime|t|tout)(?:_(?:in_)?(\w+))?")
_STAMP = re.compile(r"(?:\w+_)?stamp(?:_secs?)?")
_TIME_AT_END = re.compile(r"(?:\w+_)?(?:time|timestamp|t|tout)|(?:time_)?secs?")
_UNIT_WORDS = {
    **dict.fromkeys(["s", "sec", "secs", "seconds"], "s"),
    **dict.fromkeys(["ms", "msec", "millis", "milliseconds"], "ms"),
    **dict.fromkeys(["us", "μs", "usec", "micros", "microseconds"], "us"),
    **dict.fromkeys(["ns", "nsec", "nsecs", "nanos", "nanosec", "nanoseconds"], "ns"),
}


class TableOptions(NamedTuple):
    """The `signals.csv` section of a game file."""

    time: str | None = None
    time_unit: str = "auto"
    encoding: str | None = None
    decimal: str = "auto"


class Table:
    """Named columns over one time. It is read anew at each call of `rows`."""

    columns: list[str]
    time_column: int
    hint = ""
    """Why a column may not be found."""

    def __init__(self, path: Path) -> None:
        self.path, self.progress = path, 0.0
        self.notices: list[Finding] = []

    @property
    def signals(self) -> list[int]:
        """The columns other than the time."""
        return [k for k, name in enumerate(self.columns) if name and k != self.time_column]

    def rows(self, columns: Sequence[int], lenient: bool = False) -> Iterator[Row]:
        """`lenient` reads text as NaN."""
        raise NotImplementedError

    def close(self) -> None:
        """Most tables keep nothing open between reads."""


def normal(name: str) -> str:
    """A name without its case, spacing and punctuation."""
    return re.sub(r"[\W_]+", "_", unicodedata.normalize("NFKC", name).casefold()).strip("_")


def matches(names: Sequence[str], wanted: str) -> list[int]:
    exact, plain = [k for k, name in enumerate(names) if name == wanted], normal(wanted)
    return exact or [k for k, name in enumerate(names) if name and normal(name) == plain]


def listing(names: Sequence[str]) -> str:
    return ", ".join(name for name in names[:100] if name)


def check_width(columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise InputError(f"it has {columns} columns, and the limit is {MAX_COLUMNS}; export fewer")


def time_columns(
    names: Sequence[str], given: str | None, rises: Callable[[int], bool]
) -> list[int]:
    """The columns that may be the time, the likeliest first. There is at least one."""
    if found := matches(names, given or "time"):
        if len(found) > 1:
            raise InputError(
                f"{len(found)} columns are named '{given or 'time'}'; rename all but one"
            )
    elif given:
        raise InputError(
            f"it has no column '{given}'; its columns are {listing(names)}. Mend signals.csv.time"
        )
    if not given:
        plain = list(enumerate(map(normal, names)))
        units = ((k, _TIME.fullmatch(name)) for k, name in plain)
        found += [k for k, match in units if match and (not match[1] or match[1] in _UNIT_WORDS)]
        found += stamp_columns(names, rises)
        found += [k for k, name in plain if _TIME_AT_END.fullmatch(name) and rises(k)]
    if not found:
        raise InputError(
            f"it has no time column; its columns are {listing(names)}. Name it in signals.csv.time"
        )
    return list(dict.fromkeys(found))


def stamp_columns(names: Sequence[str], rises: Callable[[int], bool]) -> list[int]:
    return [k for k, name in enumerate(names) if _STAMP.fullmatch(normal(name)) and rises(k)]


def unit_in(name: str) -> str | None:
    """The unit of time that a name ends with."""
    return _UNIT_WORDS.get(normal(name).rpartition("_")[2])


def nanoseconds_beside(names: Sequence[str], seconds: int) -> int | None:
    """The column that completes one of whole seconds, as stamp.nanosec does stamp.sec."""
    stem = normal(names[seconds]).rpartition("_")[0]
    parts = (k for k, name in enumerate(names) if normal(name).rpartition("_")[0] == stem)
    found = next((k for k in parts if unit_in(names[k]) == "ns"), None)
    return found if unit_in(names[seconds]) == "s" else None
