"""Reads the cells of a CSV file: numbers with either decimal mark, and times in any usual form."""

import math
import re
import statistics
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from datetime import datetime
from decimal import Decimal

from bayesgame_ros.errors import InputError
from bayesgame_ros.numerics import NANOSECONDS

UNITS = {"s": NANOSECONDS, "ms": 1_000_000, "us": 1000, "ns": 1}
_BLANK = {"", "na", "n/a", "#n/a", "null", "none", "-", "--"}
_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\u2013": "-", "\u00a0": "", "\u202f": "", "'": ""})
_NUMERIC = re.compile(r"[-+]?[\d.,]*\d[.,]?([eE][-+]?\d+)?|[-+]?(nan|inf)", re.IGNORECASE)
_CLOCK = re.compile(
    r"(?:(\d{4})[-/](\d\d)[-/](\d\d)[T ])?"
    r"(\d\d?):(\d\d):(\d\d)(?:[.,](\d+))? ?(Z|UTC|[-+]\d\d:?\d\d)?"
)
_FLOAT = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|inf)", re.ASCII)
_LIST = re.compile(r"\[(?:[-+\d.'\s\[]|nan|np\.).*\]|\[\]|array\(.*\]\)|\(.+, .+\)")
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+([^\d{mark}]\d*)?") for mark in ",."
}


def tidy(cell: str) -> str:
    """Plain characters, and a leading minus where a spreadsheet wrote (1.5) or 1.5-."""
    cell = unicodedata.normalize("NFKC", cell.translate(_TYPOGRAPHY)).strip().strip('"')
    return re.sub(r"^\(([\d.,]+)\)$|^([\d.,]+)-$", r"-\1\2", cell)


def looks_like_data(cell: str) -> bool:
    return bool(_NUMERIC.fullmatch(tidy(cell)) or _CLOCK.search(cell))


def is_list(cell: str) -> bool:
    """As Python prints a list, a tuple or an array. (1,5) is a spreadsheet's negative number."""
    return bool(_LIST.fullmatch(cell.strip()))


def list_entries(cell: str) -> list[float]:
    """Text is NaN."""
    inside = cell.partition("[")[2].rpartition("]")[0] or cell.strip(" ()[]")
    entries = re.findall(r"[^\s,;()\[\]]+", re.sub(r"np\.\w+", "", inside))
    return [float(entry) if _FLOAT.fullmatch(entry) else math.nan for entry in entries]


def detect_decimal(cells: Iterable[str]) -> str:
    """The decimal mark, from cells in which it cannot be a separator of thousands."""
    numbers = [cell for cell in map(tidy, cells) if _NUMERIC.fullmatch(cell)]
    sure = {
        mark: next((c for c in numbers if mark in c and not _GROUPED[mark].fullmatch(c)), None)
        for mark in ".,"
    }
    if sure["."] and sure[","]:
        raise InputError(f"it mixes decimal marks, as in {sure['.']} and {sure[',']}; use one")
    if not (sure["."] or sure[","]) and (unsure := next((c for c in numbers if "," in c), None)):
        raise InputError(
            f"the comma in {unsure} may mark decimals or thousands; "
            "set signals.csv.decimal to ',' or '.'"
        )
    return "," if sure[","] else "."


def plain_number(cell: str, decimal: str) -> str:
    """The cell as Python writes numbers. Raises ValueError for marks that fit no convention."""
    cell, group = tidy(cell), "," if decimal == "." else "."
    if cell.casefold() in _BLANK:
        return "nan"
    if group in cell and not _GROUPED[group].fullmatch(cell):
        raise ValueError(cell)
    return cell.replace(group, "").replace(decimal, ".")


def time_parser(cells: Sequence[str], decimal: str, unit: str | None) -> Callable[[str], int]:
    """A function from a time cell to exact nanoseconds, which raises ValueError for a bad cell."""
    if any(":" in cell for cell in cells):
        if not any(_CLOCK.fullmatch(cell.strip()) for cell in cells):
            raise InputError(
                f"the time '{cells[0]}' is in an unknown or ambiguous form; write it as seconds, "
                "or in ISO form such as 2024-01-31T12:00:00.010"
            )
        return _clock_time
    factor = UNITS[unit or guess_unit(cells, decimal)]

    def parse(cell: str) -> int:
        try:
            value = Decimal(plain_number(cell, decimal)) * factor
            if abs(value) < 2**63:
                return round(value)
        except ArithmeticError:
            pass
        raise ValueError(cell)

    return parse


def guess_unit(cells: Sequence[str], decimal: str) -> str:
    """Seconds if the steps are small, or the one unit in which the times are recent dates."""
    times = []
    for cell in cells:
        try:
            times.append(float(plain_number(cell, decimal)))
        except ValueError:
            continue
    times = [time for time in times if math.isfinite(time)]
    if not times:
        raise InputError("its time column holds no times; name the right one in signals.csv.time")
    step = statistics.median([b - a for a, b in zip(times, times[1:]) if b > a] or [0])
    for unit, factor in UNITS.items():
        if 1e18 < times[0] * factor < 5e18 and step * factor <= 2 * NANOSECONDS:
            return unit
    if step < 0.5:
        return "s"
    raise InputError(
        f"its times advance by {step:g}, which may be s, ms, us or ns; say which with "
        "--set signals.csv.time_unit=ms, or name the column like time_ms"
    )


def _clock_time(cell: str) -> int:
    if not (match := _CLOCK.fullmatch(cell.strip())):
        raise ValueError(cell)
    year, month, day, hour, minute, second = (int(part or 0) for part in match.groups()[:6])
    since = datetime(year or 1970, month or 1, day or 1, hour, minute, second) - datetime(
        1970, 1, 1
    )
    seconds, zone = int(since.total_seconds()), match[8] or "Z"
    if zone[0] in "+-":
        seconds -= int(zone[:3]) * 3600 + int(zone[0] + zone[-2:]) * 60
    return seconds * NANOSECONDS + int((match[7] or "").ljust(9, "0")[:9])
