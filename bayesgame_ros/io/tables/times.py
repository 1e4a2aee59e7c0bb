"""Finds a table's time column and its unit, and reads times in any usual form."""

import math
import re
import statistics
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import datetime
from decimal import Decimal
from itertools import pairwise

from bayesgame_ros.errors import InputError
from bayesgame_ros.io.tables.csv_cells import CLOCK_TIME, plain_number
from bayesgame_ros.io.tables.table import (
    MissingTimeError,
    TableOptions,
    find_columns,
    list_names,
    normalise,
)
from bayesgame_ros.numerics import NANOSECONDS

UNITS = {"s": NANOSECONDS, "ms": 1_000_000, "us": 1000, "ns": 1}
"""The nanoseconds in each unit of time."""
TIME_LIMIT = 2**63
"""A time in nanoseconds must be smaller than this, to fit into 64 bits."""

# Finding the column. The patterns are for normalised names.
_TIME_NAME = re.compile(
    r"(?:time|timestamp|time_stamp|stamp|datetime|t|tout)(?:_(?:in_)?(?P<unit>\w+))?"
)
_STAMP_NAME = re.compile(r"(?:\w+_)?stamp(?:_secs?)?")
_ENDS_WITH_TIME = re.compile(r"(?:\w+_)?(?:time|timestamp|t|tout)|(?:time_)?secs?")
_UNIT_WORDS = {
    **dict.fromkeys(["s", "sec", "secs", "seconds"], "s"),
    **dict.fromkeys(["ms", "msec", "millis", "milliseconds"], "ms"),
    **dict.fromkeys(["us", "μs", "usec", "micros", "microseconds"], "us"),
    **dict.fromkeys(["ns", "nsec", "nsecs", "nanos", "nanosec", "nanoseconds"], "ns"),
}

# Guessing the unit.
_EARLIEST_DATE = 1e18  # The year 2001, in nanoseconds since the epoch.
_LATEST_DATE = 5e18  # The year 2128. No two units both put a number between these.
_LONGEST_STEP = 2 * NANOSECONDS  # Rows that are further apart are no log of a motion.
_LARGEST_STEP_IN_SECONDS = 0.5  # A larger step may as well be one in a smaller unit.

_EPOCH = datetime(1970, 1, 1)
_FRACTION_DIGITS = 9

Rises = Callable[[int], bool]
"""Says whether the values in the column with this index rise, as times do."""


def time_columns(names: Sequence[str], options: TableOptions, rises: Rises) -> list[int]:
    """Return the columns that may be the time, the likeliest first.

    There is at least one, unless the options give a rate.
    """
    given = options.time
    wanted = given or "time"
    found = find_columns(names, wanted)
    if len(found) > 1:
        raise InputError(f"{len(found)} columns are named '{wanted}'; rename all but one")
    if given:
        if not found:
            raise InputError(
                f"it has no column '{given}'; its columns are {list_names(names)}. "
                "Mend signals.csv.time"
            )
        return found

    normalised = [normalise(name) for name in names]
    found += [k for k, name in enumerate(normalised) if _is_name_of_time(name)]
    found += stamp_columns(names, rises)
    found += [
        k for k, name in enumerate(normalised) if _ENDS_WITH_TIME.fullmatch(name) and rises(k)
    ]
    if not found and not options.rate:
        raise MissingTimeError(
            f"it has no time column; its columns are {list_names(names)}. Name it in "
            "signals.csv.time, or give the rows per second in signals.csv.rate"
        )
    return list(dict.fromkeys(found))


def time_of_row(index: int, rate: float) -> int:
    """Return the nanoseconds from the first row to this one, at so many rows per second."""
    return round(index * NANOSECONDS / rate)


def arrival_and_stamp(names: Sequence[str]) -> tuple[int, int] | None:
    """Return the columns of a message's arrival and of its header's stamp, if there are both."""
    arrivals = find_columns(names, "receive time")
    stamps = stamp_columns(names, rises=lambda column: True)  # Its first cells may all be empty.
    return (arrivals[0], stamps[0]) if arrivals and stamps else None


def _is_name_of_time(name: str) -> bool:
    """Return whether a normalised name is a word for time, with nothing but a unit after it."""
    match = _TIME_NAME.fullmatch(name)
    if not match:
        return False
    return not match["unit"] or match["unit"] in _UNIT_WORDS


def stamp_columns(names: Sequence[str], rises: Rises) -> list[int]:
    """Return the columns that hold the stamp of a message's header."""
    return [
        k for k, name in enumerate(names) if _STAMP_NAME.fullmatch(normalise(name)) and rises(k)
    ]


def unit_in(name: str) -> str | None:
    """Return the unit of time that a name ends with, if any."""
    _, _, last_word = normalise(name).rpartition("_")
    return _UNIT_WORDS.get(last_word)


def nanoseconds_beside(names: Sequence[str], seconds: int) -> int | None:
    """Return the column that completes one of whole seconds, as stamp.nanosec does stamp.sec."""
    if unit_in(names[seconds]) != "s":
        return None
    stems = [normalise(name).rpartition("_")[0] for name in names]
    for k, name in enumerate(names):
        if stems[k] == stems[seconds] and unit_in(name) == "ns":
            return k
    return None


def time_parser(cells: Sequence[str], decimal: str, unit: str | None) -> Callable[[str], int]:
    """Return the function that turns cells like these into exact nanoseconds.

    It raises ValueError for a bad cell. Without a `unit`, that of a number is guessed.
    """
    if any(":" in cell for cell in cells):
        if not any(CLOCK_TIME.fullmatch(cell.strip()) for cell in cells):
            raise InputError(
                f"the time '{cells[0]}' is in an unknown or ambiguous form; write it as seconds, "
                "or in ISO form such as 2024-01-31T12:00:00.010"
            )
        return _parse_clock_time
    factor = UNITS[unit or guess_unit(cells, decimal)]

    def parse_number(cell: str) -> int:
        try:
            # A float would round the nanoseconds of a time since the epoch.
            nanoseconds = Decimal(plain_number(cell, decimal)) * factor
            if abs(nanoseconds) < TIME_LIMIT:
                return round(nanoseconds)
        except ArithmeticError:
            pass
        raise ValueError(cell)

    return parse_number


def guess_unit(cells: Sequence[str], decimal: str) -> str:
    """Return the unit in which the times are recent dates, or seconds if their steps are small."""
    numbers = []
    for cell in cells:
        with suppress(ValueError):
            numbers.append(float(plain_number(cell, decimal)))
    times = [number for number in numbers if math.isfinite(number)]
    if not times:
        raise InputError("its time column holds no times; name the right one in signals.csv.time")

    steps = [later - earlier for earlier, later in pairwise(times) if later > earlier]
    step = statistics.median(steps) if steps else 0
    for unit, factor in UNITS.items():
        if _EARLIEST_DATE < times[0] * factor < _LATEST_DATE and step * factor <= _LONGEST_STEP:
            return unit
    if step < _LARGEST_STEP_IN_SECONDS:
        return "s"
    raise InputError(
        f"its times advance by {step:g}, which may be s, ms, us or ns; say which with "
        "--set signals.csv.time_unit=ms, or name the column like time_ms"
    )


def _parse_clock_time(cell: str) -> int:
    """Return the nanoseconds since the epoch, or since midnight for a time without a date."""
    match = CLOCK_TIME.fullmatch(cell.strip())
    if not match:
        raise ValueError(cell)
    moment = datetime(
        year=int(match["year"] or 0) or _EPOCH.year,
        month=int(match["month"] or 0) or _EPOCH.month,
        day=int(match["day"] or 0) or _EPOCH.day,
        hour=int(match["hour"]),
        minute=int(match["minute"]),
        second=int(match["second"]),
    )
    seconds = int((moment - _EPOCH).total_seconds()) - _zone_offset(match["zone"])
    fraction = (match["fraction"] or "").ljust(_FRACTION_DIGITS, "0")[:_FRACTION_DIGITS]
    return seconds * NANOSECONDS + int(fraction)


def _zone_offset(zone: str | None) -> int:
    """Return the seconds by which a zone such as +01:00 or -0330 is ahead of UTC."""
    if zone is None or zone in ("Z", "UTC"):
        return 0
    hours = int(zone[1:3])
    minutes = int(zone[-2:])
    seconds = 3600 * hours + 60 * minutes
    return -seconds if zone.startswith("-") else seconds
