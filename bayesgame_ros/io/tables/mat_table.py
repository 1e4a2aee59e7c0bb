"""MATLAB files. Version 7.3 is HDF5, and is streamed; the earlier ones must be loaded whole."""

import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import takewhile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bayesgame_ros.errors import InputError
from bayesgame_ros.io.tables import table
from bayesgame_ros.io.tables.csv_cells import UNITS, guess_unit
from bayesgame_ros.io.tables.table import Row, Table, TableOptions
from bayesgame_ros.numerics import Array

_CHUNK, _DEEPEST = 4096, 16
_NUMERIC = b"double single logical int8 int16 int32 int64 uint8 uint16 uint32 uint64".split()
_OBJECTS = (
    " Tables, timetables and timeseries cannot be read from a .mat file; export them with "
    "writetable or writetimetable."
)


class _Column(NamedTuple):
    """A vector, or one row or column of a matrix, whose longer side is the time."""

    name: str
    array: Any
    place: int

    def read(self, start: int, stop: int) -> Array:
        lying = self.array.shape[0] < self.array.shape[1]
        try:
            part = self.array[(self.place, slice(start, stop))[:: 1 if lying else -1]]
        except OSError:
            raise InputError(f"its variable {self.name} is damaged; save it again") from None
        return np.asarray(part)

    @property
    def length(self) -> int:
        return int(max(self.array.shape))


class _MatTable(Table):
    hint = _OBJECTS

    def __init__(
        self, path: Path, columns: Sequence[_Column], unit: str, close: Callable[[], None]
    ) -> None:
        super().__init__(path)
        self._columns, self._close, self.time_column = columns, close, 0
        self.columns = [column.name for column in columns]
        known = table.unit_in(columns[0].name) if unit == "auto" else unit
        head = map(repr, columns[0].read(0, 200).tolist())
        self._factor = UNITS[known or guess_unit(list(head), ".")]

    def rows(self, columns: Sequence[int], lenient: bool = False) -> Iterator[Row]:
        clock = self._columns[0]
        for start in range(0, clock.length, _CHUNK):
            self.progress = start / clock.length
            parts = [self._columns[k].read(start, start + _CHUNK) for k in columns]
            rows = np.array(parts, dtype=float).T.tolist()
            for time, readings in zip(clock.read(start, start + _CHUNK).tolist(), rows):
                if abs(time) * self._factor < 2**63:
                    whole = math.floor(time)  # Apart, since their product with 1e9 would round.
                    stamp = whole * self._factor + round((time - whole) * self._factor)
                    yield stamp, stamp, readings
                else:
                    yield None, None, "not finite"

    def close(self) -> None:
        self._close()


def mat_tables(path: Path, options: TableOptions) -> list[Table]:
    """One for each vector of times, with the arrays of its length that are nearest in name."""
    variables = _load(path)
    close = getattr(variables, "close", lambda: None)
    try:
        return [
            _MatTable(path, each, options.time_unit, close) for each in _group(variables, options)
        ]
    except InputError:
        close()
        raise


def _group(variables: Mapping[str, Any], options: TableOptions) -> list[list[_Column]]:
    columns: list[_Column] = []
    for name, array in _arrays(variables, "", 0):
        width = min(array.shape)
        table.check_width(len(columns) + width)
        columns += [_Column(f"{name}[{k}]" if width > 1 else name, array, k) for k in range(width)]

    def rises(k: int) -> bool:
        return bool((np.diff(columns[k].read(0, 200).astype(float)) > 0).mean() > 0.5)

    try:
        clocks = table.time_columns([column.name for column in columns], options.time, rises)
    except InputError as error:
        raise InputError(f"{error}.{_OBJECTS}") from None
    groups = {k: [columns[k]] for k in clocks}
    for column in (each for k, each in enumerate(columns) if k not in groups):
        if fitting := [k for k in clocks if columns[k].length == column.length]:
            nearest = max(fitting, key=lambda k: _kinship(columns[k].name, column.name))
            groups[nearest].append(column)
    return list(groups.values())


def _kinship(first: str, second: str) -> int:
    """How many structs hold both."""
    pairs = zip(first.split(".")[:-1], second.split(".")[:-1])
    return len(list(takewhile(lambda pair: pair[0] == pair[1], pairs)))


def _load(path: Path) -> Mapping[str, Any]:
    import h5py  # These take a while to import.
    from scipy.io import loadmat

    variables: Mapping[str, Any]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Of objects that it cannot read.
            hdf5 = h5py.is_hdf5(path)
            variables = h5py.File(path, "r") if hdf5 else loadmat(path, simplify_cells=True)
    except PermissionError:
        raise
    except MemoryError:
        raise InputError("it does not fit into memory; save it with -v7.3") from None
    except Exception:  # Each library has its own errors for damage.
        raise InputError("it is damaged or is no MATLAB file; save it again") from None
    return variables


def _arrays(value: Any, name: str, depth: int) -> Iterator[tuple[str, Any]]:
    """Each numeric vector and matrix, with the path to it through structs and cells."""
    if depth > _DEEPEST:
        return
    if isinstance(value, Mapping):
        for key in (key for key in value if key[:1].isalpha() and _is_inside(value, key)):
            yield from _arrays(value[key], f"{name}.{key}".lstrip("."), depth + 1)
    elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object):
        for k, entry in enumerate(value if isinstance(value, list) else value.ravel()):
            yield from _arrays(entry, f"{name}[{k}]", depth + 1)
    elif _is_numeric(value):
        yield name, np.atleast_2d(value) if isinstance(value, np.ndarray) else value


def _is_inside(group: Any, key: str) -> bool:
    """HDF5 can point into other files, and those are not the log."""
    if isinstance(group, dict):
        return True
    if type(group.get(key, getlink=True)).__name__ != "HardLink":
        return False
    return not (getattr(group[key], "external", None) or getattr(group[key], "is_virtual", False))


def _is_numeric(value: Any) -> bool:
    attributes = getattr(value, "attrs", None)  # Of an HDF5 dataset.
    if attributes is None:
        shaped = isinstance(value, np.ndarray) and value.ndim <= 2
    else:
        kind = np.bytes_(attributes.get("MATLAB_class", b"double"))
        shaped = getattr(value, "ndim", 0) == 2 and kind in _NUMERIC
    return bool(shaped and value.dtype.kind in "fiub" and value.size > 1)
