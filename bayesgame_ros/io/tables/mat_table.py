"""MATLAB files. Version 7.3 is HDF5, and is streamed. The earlier ones must be loaded whole."""

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bayesgame_ros.errors import InputError
from bayesgame_ros.io.tables.table import HEAD_ROWS, Table, TableOptions, TableRow, check_width
from bayesgame_ros.io.tables.times import TIME_LIMIT, UNITS, guess_unit, time_columns, unit_in
from bayesgame_ros.numerics import Array
from bayesgame_ros.signals.readings import NOT_FINITE

_CHUNK_ROWS = 4096  # So many rows are read at once, since each read of HDF5 is slow.
_DEEPEST = 16  # Structs are followed only so deep, since links in HDF5 may form a loop.
_RISING_SHARE = 0.5  # A vector of times rises in more than this share of its steps.
_NUMERIC_CLASSES = (
    b"double single logical int8 int16 int32 int64 uint8 uint16 uint32 uint64".split()
)
_OBJECTS_HINT = (
    " Tables, timetables and timeseries cannot be read from a .mat file; export them with "
    "writetable or writetimetable."
)

_Variables = Mapping[str, Any]
"""The content of a file by name: a dictionary, or an open HDF5 file."""


class _Column(NamedTuple):
    """A vector, or one row or column of a matrix, whose longer side is the time."""

    name: str
    matrix: Any
    place: int
    """Its index along the matrix's shorter side."""

    @property
    def length(self) -> int:
        """The number of its values."""
        return int(max(self.matrix.shape))

    def read(self, start: int, stop: int) -> Array:
        """Return its values from `start` to `stop`."""
        rows, columns = self.matrix.shape
        try:
            if rows < columns:
                return np.asarray(self.matrix[self.place, start:stop])
            return np.asarray(self.matrix[start:stop, self.place])
        except OSError:
            raise InputError(f"its variable {self.name} is damaged; save it again") from None


class _MatTable(Table):
    """A vector of times, which is the first column, and the arrays that go with it."""

    hint = _OBJECTS_HINT

    def __init__(
        self, path: Path, variables: _Variables, columns: Sequence[_Column], unit: str
    ) -> None:
        super().__init__(path)
        self._variables = variables
        self._columns = columns
        self.columns = [column.name for column in columns]
        self.time_column = 0
        self._times = columns[self.time_column]
        known_unit = unit_in(self._times.name) if unit == "auto" else unit
        first_times = [repr(time) for time in self._times.read(0, HEAD_ROWS).tolist()]
        self._nanoseconds_per_unit = UNITS[known_unit or guess_unit(first_times, ".")]

    def rows(self, columns: Sequence[int], lenient: bool = False) -> Iterator[TableRow]:
        """Yield each row with the readings of these columns, which never hold text."""
        factor = self._nanoseconds_per_unit
        for start in range(0, self._times.length, _CHUNK_ROWS):
            stop = start + _CHUNK_ROWS
            self.progress = start / self._times.length
            values = [self._columns[column].read(start, stop) for column in columns]
            rows = np.array(values, dtype=float).T.tolist()
            for time, readings in zip(self._times.read(start, stop).tolist(), rows):
                if abs(time) * factor < TIME_LIMIT:
                    # The whole part is scaled as an integer, since a float would round it.
                    whole = math.floor(time)
                    stamp = whole * factor + round((time - whole) * factor)
                    yield stamp, stamp, readings
                else:
                    yield None, None, NOT_FINITE

    def close(self) -> None:
        """Close the file, which the other tables from it share."""
        _close(self._variables)


def mat_tables(path: Path, options: TableOptions) -> list[Table]:
    """Return a table for each vector of times in the file."""
    variables = _load(path)
    try:
        groups = _group_by_times(_list_columns(variables), options.time)
        return [_MatTable(path, variables, group, options.time_unit) for group in groups]
    except InputError:
        _close(variables)
        raise


def _load(path: Path) -> _Variables:
    import h5py  # These take a while to import.
    from scipy.io import loadmat

    variables: _Variables
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # SciPy warns of the objects that it cannot read.
            if h5py.is_hdf5(path):
                variables = h5py.File(path, "r")
            else:
                variables = loadmat(path, simplify_cells=True)
    except PermissionError:
        raise
    except MemoryError:
        raise InputError("it does not fit into memory; save it with -v7.3") from None
    except Exception:  # Each library has its own errors for damage.
        raise InputError("it is damaged or is no MATLAB file; save it again") from None
    return variables


def _close(variables: _Variables) -> None:
    if hasattr(variables, "close"):
        variables.close()


def _list_columns(variables: _Variables) -> list[_Column]:
    """Return each vector under its name, and each column of a matrix as name[index]."""
    columns: list[_Column] = []
    for name, matrix in _numeric_arrays(variables, name="", depth=0):
        width = min(matrix.shape)
        check_width(len(columns) + width)
        for place in range(width):
            column_name = f"{name}[{place}]" if width > 1 else name
            columns.append(_Column(name=column_name, matrix=matrix, place=place))
    return columns


def _group_by_times(columns: Sequence[_Column], time_name: str | None) -> list[list[_Column]]:
    """Return each vector of times, followed by the columns of its length that are nearest to it."""

    def rises(index: int) -> bool:
        steps = np.diff(columns[index].read(0, HEAD_ROWS).astype(float))
        return bool((steps > 0).mean() > _RISING_SHARE)

    try:
        time_indices = time_columns([column.name for column in columns], time_name, rises)
    except InputError as error:
        raise InputError(f"{error}.{_OBJECTS_HINT}") from None
    groups = [[columns[index]] for index in time_indices]
    for index, column in enumerate(columns):
        fitting = [group for group in groups if group[0].length == column.length]
        if fitting and index not in time_indices:
            nearest = max(fitting, key=lambda group: _shared_structs(group[0].name, column.name))
            nearest.append(column)
    return groups


def _shared_structs(first: str, second: str) -> int:
    """Return how many nested structs hold both of these variables."""
    shared = 0
    for first_struct, second_struct in zip(first.split(".")[:-1], second.split(".")[:-1]):
        if first_struct != second_struct:
            break
        shared += 1
    return shared


def _numeric_arrays(value: Any, name: str, depth: int) -> Iterator[tuple[str, Any]]:
    """Yield each numeric vector and matrix as a matrix, with its path through structs and cells."""
    if depth > _DEEPEST:
        return
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = list(value.ravel())
    if isinstance(value, Mapping):
        for key in value:
            # Names such as __header__ and #refs# are the file's own bookkeeping.
            if key[:1].isalpha() and _is_in_this_file(value, key):
                yield from _numeric_arrays(value[key], f"{name}.{key}".lstrip("."), depth + 1)
    elif isinstance(value, list):
        for index, entry in enumerate(value):
            yield from _numeric_arrays(entry, f"{name}[{index}]", depth + 1)
    elif _is_numeric(value):
        yield name, np.atleast_2d(value) if isinstance(value, np.ndarray) else value


def _is_in_this_file(group: Any, key: str) -> bool:
    """Return whether a member's data lie in the log. HDF5 can point into other files."""
    if isinstance(group, dict):
        return True
    if type(group.get(key, getlink=True)).__name__ != "HardLink":
        return False
    member = group[key]
    return not (getattr(member, "external", None) or getattr(member, "is_virtual", False))


def _is_numeric(value: Any) -> bool:
    """Return whether a value is a vector or a matrix of several real numbers."""
    if hasattr(value, "attrs"):  # HDF5 stores text as integers too, so the class must tell.
        matlab_class = np.bytes_(value.attrs.get("MATLAB_class", b"double"))
        is_matrix = getattr(value, "ndim", 0) == 2 and matlab_class in _NUMERIC_CLASSES
    else:
        is_matrix = isinstance(value, np.ndarray) and value.ndim <= 2
    return bool(is_matrix and value.dtype.kind in "fiub" and value.size > 1)
