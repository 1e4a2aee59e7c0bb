"""Finds the table in a text file: its lines, its delimiter and its header."""

import csv
from collections.abc import Iterator
from typing import IO, NamedTuple

from bayesgame_ros.errors import InputError
from bayesgame_ros.io.tables.csv_cells import is_list, looks_like_data
from bayesgame_ros.io.tables.table import check_width

MAX_LINE = 262_144
HEAD_LINES = 200


class CsvLayout(NamedTuple):
    delimiter: str
    header: list[str]
    """Empty if the file has none."""
    first_line: int


def read_lines(text: IO[str]) -> Iterator[str]:
    """A list that NumPy has wrapped within its cell counts as one line."""
    begun = ""
    while line := text.readline(MAX_LINE + 1):
        if len(line := begun + line) > MAX_LINE:
            raise InputError(f"it has a line of over {MAX_LINE:,} characters, the limit for CSV")
        begun = line = line.rstrip("\n")
        if '"[' in line and line.count('"') % 2 and "]" not in line.rpartition('"[')[2]:
            continue
        begun = ""
        yield line
    yield from filter(None, [begun])


def split_cells(line: str, delimiter: str) -> list[str]:
    if '"' not in line:
        return line.split(None if delimiter == " " else delimiter)
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]


def find_layout(head: list[str]) -> CsvLayout:
    """Titles and units are passed over. The header with the most names wins."""
    found: list[CsvLayout] = []
    for delimiter in "\t;|, ":
        if delimiter == " " and found:
            break
        if layout := _layout_with(head, delimiter):
            found.append(layout)
    if not found:
        raise InputError(
            f"no header with rows of numbers under it is in its first {HEAD_LINES} lines. A CSV "
            "log needs named columns, divided by tabs or semicolons if it has decimal commas"
        )
    return max(found, key=lambda layout: sum(map(bool, layout.header)))


def _layout_with(head: list[str], delimiter: str) -> CsvLayout | None:
    header: list[str] = []
    bare = None
    for number, line in enumerate(head):
        cells = [cell.strip() for cell in split_cells(line.lstrip("#\ufeff"), delimiter)]
        check_width(len(cells))
        filled, named = [cell for cell in cells if cell], sum(map(bool, header))
        numbers = sum(looks_like_data(cell) or is_list(cell) for cell in filled)
        if numbers < 2 or 2 * numbers < len(filled) or line.startswith("# "):
            header = cells if len(filled) > named else header
        elif named < 2:
            bare = bare or CsvLayout(delimiter, [], number)
        elif len(filled) <= len(header) + 1:
            unnamed_index = [""] * (len(filled) > len(header))
            return CsvLayout(delimiter, unnamed_index + header, number)
        else:
            return None
    # Under a header that another delimiter divides, decimal commas would pass for columns.
    titled = bare and any(
        mark in "".join(head[: bare.first_line + 1]) for mark in "\t;|" if mark != delimiter
    )
    return None if titled else bare
