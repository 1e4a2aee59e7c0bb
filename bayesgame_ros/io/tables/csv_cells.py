"""Reads the cells of a CSV file: numbers with either decimal mark, and lists of numbers."""

import math
import re
import unicodedata
from collections.abc import Iterable

from bayesgame_ros.errors import InputError

CLOCK_TIME = re.compile(
    r"(?:(?P<year>\d{4})[-/](?P<month>\d\d)[-/](?P<day>\d\d)[T ])?"
    r"(?P<hour>\d\d?):(?P<minute>\d\d):(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?"
    r" ?(?P<zone>Z|UTC|[-+]\d\d:?\d\d)?"
)
"""A time of day, with or without a date, in the order of ISO 8601."""

# What programs write for a missing value, in lower case.
_MISSING = {"", "na", "n/a", "#n/a", "null", "none", "-", "--"}
# Minus signs become plain ones. Spaces and apostrophes between thousands are removed.
_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\u2013": "-", "\u00a0": "", "\u202f": "", "'": ""})
# A negative number as a spreadsheet may write it: (1.5) or 1.5-.
_ACCOUNTING_NEGATIVE = re.compile(r"^\(([\d.,]+)\)$|^([\d.,]+)-$")
# A number with any marks.
_NUMERIC = re.compile(r"[-+]?[\d.,]*\d[.,]?([eE][-+]?\d+)?|[-+]?(nan|inf)", re.IGNORECASE)
# For each mark, the numbers in which it may separate thousands.
_THOUSANDS = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+([^\d{mark}]\d*)?") for mark in ",."
}

# Lists in a cell.
_LIST = re.compile(r"\[(?:[-+\d.'\s\[]|nan|np\.).*\]|\[\]|array\(.*\]\)|\(.+, .+\)")
_NUMPY_TYPE = re.compile(r"np\.\w+")
_LIST_ENTRY = re.compile(r"[^\s,;()\[\]]+")
_PYTHON_FLOAT = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|inf)", re.ASCII)


def looks_like_data(cell: str) -> bool:
    """Return whether a cell holds a number or a time of day, and so is no name."""
    return bool(_NUMERIC.fullmatch(_tidy(cell)) or CLOCK_TIME.search(cell))


def is_list(cell: str) -> bool:
    """Return whether a cell holds a list, a tuple or an array as Python prints it.

    (1,5) is none of these, but a spreadsheet's negative number.
    """
    return bool(_LIST.fullmatch(cell.strip()))


def list_entries(cell: str) -> list[float]:
    """Return the numbers of a list in a cell. An entry of text is NaN."""
    _, _, after_bracket = cell.partition("[")
    in_brackets, _, _ = after_bracket.rpartition("]")
    inside = in_brackets or cell.strip(" ()[]")
    entries = _LIST_ENTRY.findall(_NUMPY_TYPE.sub("", inside))
    return [float(entry) if _PYTHON_FLOAT.fullmatch(entry) else math.nan for entry in entries]


def detect_decimal(cells: Iterable[str]) -> str:
    """Return the decimal mark, from the cells in which it cannot separate thousands."""
    numbers = [cell for cell in map(_tidy, cells) if _NUMERIC.fullmatch(cell)]
    with_point = _first_with_decimal_mark(numbers, ".")
    with_comma = _first_with_decimal_mark(numbers, ",")
    if with_point and with_comma:
        raise InputError(f"it mixes decimal marks, as in {with_point} and {with_comma}; use one")
    if with_comma:
        return ","
    ambiguous = [number for number in numbers if "," in number]
    if ambiguous and not with_point:
        raise InputError(
            f"the comma in {ambiguous[0]} may mark decimals or thousands; "
            "set signals.csv.decimal to ',' or '.'"
        )
    return "."


def plain_number(cell: str, decimal: str) -> str:
    """Return the cell as Python writes numbers. Raise ValueError if its marks fit no convention."""
    cell = _tidy(cell)
    if cell.casefold() in _MISSING:
        return "nan"
    separator = "," if decimal == "." else "."
    if separator in cell and not _THOUSANDS[separator].fullmatch(cell):
        raise ValueError(cell)
    return cell.replace(separator, "").replace(decimal, ".")


def _first_with_decimal_mark(numbers: Iterable[str], mark: str) -> str | None:
    for number in numbers:
        if mark in number and not _THOUSANDS[mark].fullmatch(number):
            return number
    return None


def _tidy(cell: str) -> str:
    """Return the cell in plain characters, without quotes, and with any minus in front."""
    plain = unicodedata.normalize("NFKC", cell.translate(_TYPOGRAPHY))
    return _ACCOUNTING_NEGATIVE.sub(r"-\1\2", plain.strip().strip('"'))
