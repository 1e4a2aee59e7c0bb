"""MATLAB files as tables: one for each vector of times."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bayesgame_ros.errors import InputError
from bayesgame_ros.findings import Finding
from bayesgame_ros.io.tables import times
from bayesgame_ros.io.tables.mat_columns import Column, list_columns, list_instances
from bayesgame_ros.io.tables.mat_variables import load_variables
from bayesgame_ros.io.tables.table import HEAD_ROWS, Table, TableOptions, TableRow, list_names
from bayesgame_ros.signals.readings import NOT_FINITE

_CHUNK_ROWS = 4096  # So many rows are read at once, since each read of HDF5 is slow.
_RISING_SHARE = 0.5  # A vector of times rises in more than this share of its steps.

# How to export an object of each class, with {0} for its name.
_EXPORTS = {
    "timeseries": "run time = {0}.Time; data = {0}.Data; save('plain.mat', 'time', 'data')",
    "table": "run writetable({0}, 'log.csv')",
    "timetable": "run writetimetable({0}, 'log.csv')",
}
_OTHER_EXPORT = (
    "save its times and its signals as plain arrays, or have Simulink log in the format "
    "'Structure with time'"
)
_NO_SIGNALS = ("string", "function_handle")  # Objects of these classes need no mention.


class _Group(NamedTuple):
    """Columns of one length, and their times if the file has any."""

    times: Column | None
    columns: list[Column]


class _MatTable(Table):
    """A group as a table. A column with a label is listed by that, and still found by its path."""

    def __init__(
        self, path: Path, open_files: ExitStack, group: _Group, options: TableOptions
    ) -> None:
        super().__init__(path)
        self._open_files = open_files
        self._times = group.times
        self._rate = options.rate
        listed = [group.times, *group.columns] if group.times else group.columns
        labelled = [column for column in listed if column.label]
        self._listed = len(listed)
        self._columns = listed + labelled
        self.columns = [column.label or column.path for column in listed]
        self.columns += [column.path for column in labelled]
        self.time_column = 0
        if not group.times:
            self.time_column = len(self.columns)
            self.columns.append("")
        self._unit = _unit_of(group.times, options.time_unit) if group.times else "s"

    @property
    def signals(self) -> list[int]:
        """The columns other than the time, each under one name."""
        return [column for column in super().signals if column < self._listed]

    def rows(self, columns: Sequence[int], lenient: bool = False) -> Iterator[TableRow]:
        """Yield each row with the readings of these columns, which never hold text."""
        length = self._columns[0].length
        for start in range(0, length, _CHUNK_ROWS):
            stop = start + _CHUNK_ROWS
            self.progress = start / length
            values = [self._columns[column].read(start, stop) for column in columns]
            rows = np.array(values, dtype=float).T.tolist()
            for stamp, readings in zip(self._stamps(start, stop), rows):
                yield stamp, stamp, NOT_FINITE if stamp is None else readings

    def close(self) -> None:
        """Close the file, which the other tables from it share."""
        self._open_files.close()

    def _stamps(self, start: int, stop: int) -> Iterator[int | None]:
        """Yield the nanoseconds of these rows, or None where the time is not finite."""
        if self._times is None:
            assert self._rate
            yield from (times.time_of_row(row, self._rate) for row in range(start, stop))
            return
        factor = times.UNITS[self._unit]
        for time in self._times.read(start, stop).tolist():
            if abs(time) * factor < times.TIME_LIMIT:
                # The whole part is scaled as an integer, since a float would round it.
                whole = math.floor(time)
                yield whole * factor + round((time - whole) * factor)
            else:
                yield None


def mat_tables(path: Path, options: TableOptions) -> list[Table]:
    """Return a table for each vector of times in the file."""
    with ExitStack() as open_files:
        variables = load_variables(path, open_files)
        columns = list_columns(variables)
        export_advice = _advise_export(list_instances(variables))
        if not columns:
            raise InputError(f"it holds no numeric arrays.{export_advice or ' Save it again.'}")
        try:
            groups = _group_by_times(columns, options)
        except InputError as error:
            raise type(error)(f"{error}.{export_advice}") from None
        shared_files = ExitStack()
        tables: list[Table] = [_MatTable(path, shared_files, group, options) for group in groups]
        shared_files.enter_context(open_files.pop_all())

    for table in tables:
        table.hint = _explain_ungrouped(columns, groups) + export_advice
    if export_advice:
        notice = Finding("object_left_out", export_advice.strip(), path.name, severity="info")
        tables[0].notices.append(notice)
    return tables


def _advise_export(instances: Mapping[str, str]) -> str:
    """Return a sentence, after a space, on how to export the first object of each class."""
    first_of_class = {kind: path for path, kind in reversed(list(instances.items()))}
    return "".join(
        f" Its variable {path} is a {kind} object, which only MATLAB can read; there, "
        f"{_EXPORTS.get(kind, _OTHER_EXPORT).format(path)}."
        for kind, path in first_of_class.items()
        if kind not in _NO_SIGNALS
    )


def _explain_ungrouped(columns: Sequence[Column], groups: Sequence[_Group]) -> str:
    """Return a sentence, after a space, on the columns that no table has."""
    lengths = {(group.times or group.columns[0]).length for group in groups}
    names = [column.label or column.path for column in columns if column.length not in lengths]
    return f" No vector of times is as long as {list_names(names)}." if names else ""


def _unit_of(time: Column, given: str) -> str:
    known = times.unit_in(time.path) if given == "auto" else given
    first_times = [repr(value) for value in time.read(0, HEAD_ROWS).tolist()]
    return known or times.guess_unit(first_times, ".")


def _group_by_times(columns: Sequence[Column], options: TableOptions) -> list[_Group]:
    """Return each vector of times with the columns of its length that are nearest to it."""
    time_indices = _find_times(columns, options)
    if not time_indices:  # The given rate can be that of one length only.
        longest = max(column.length for column in columns)
        return [_Group(None, [column for column in columns if column.length == longest])]

    members: dict[int, list[Column]] = {index: [] for index in time_indices}
    for index, column in enumerate(columns):
        fitting = [time for time in time_indices if columns[time].length == column.length]
        if fitting and index not in members:
            nearest = max(fitting, key=lambda time: _nearness(columns[time], column))
            members[nearest].append(column)
    return [_Group(columns[time], own) for time, own in members.items()]


def _find_times(columns: Sequence[Column], options: TableOptions) -> list[int]:
    """Return the columns of times: the user's, or those that the file names, or the likely ones."""

    def rises(index: int) -> bool:
        steps = np.diff(columns[index].read(0, HEAD_ROWS).astype(float))
        return bool((steps > 0).mean() > _RISING_SHARE)

    declared_paths = {column.time_path for column in columns}
    declared = [index for index, column in enumerate(columns) if column.path in declared_paths]
    if declared and not options.time:
        return declared
    names = [column.path for column in columns]
    if options.time:
        names = [options.time if each.label == options.time else each.path for each in columns]
    return times.time_columns(names, options, rises)


def _nearness(time: Column, column: Column) -> float:
    """Return how many nested structs hold both, or infinity if the file says that they belong."""
    if column.time_path == time.path:
        return math.inf
    shared = 0
    for first_struct, second_struct in zip(time.path.split(".")[:-1], column.path.split(".")[:-1]):
        if first_struct != second_struct:
            break
        shared += 1
    return shared
