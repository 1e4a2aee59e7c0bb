"""Finds the columns among the variables of a MATLAB file, and names them.

Every column has a path, such as `run.signals[1].values`. Two layouts also give it a label:

    Simulink      time, and signals with the fields values and label
    ControlDesk   X with Data, and Y with the fields Data, Name, Path and XIndex
"""

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from bayesgame_ros.errors import InputError
from bayesgame_ros.io.tables.mat_variables import Instance, Numbers
from bayesgame_ros.io.tables.table import check_width
from bayesgame_ros.numerics import Array


class Column(NamedTuple):
    """The values of an array along its longest axis, which is the time."""

    path: str
    numbers: Numbers
    place: tuple[int | None, ...]
    """Its index on each axis, and None on that of the time."""
    label: str = ""
    """The name that the recording program gave it, if no other column has that too."""
    time_path: str = ""
    """The path of its times, if the file says which they are."""

    @property
    def length(self) -> int:
        """The number of its values."""
        return max(self.numbers.shape)

    def read(self, start: int, stop: int) -> Array:
        """Return its values from `start` to `stop`."""
        index = tuple(slice(start, stop) if place is None else place for place in self.place)
        try:
            return np.asarray(self.numbers.read(index))
        except OSError:
            raise InputError(f"its variable {self.path} is damaged; save it again") from None


class _Leaf(NamedTuple):
    """A value that is neither a struct nor a list."""

    path: str
    value: Any
    labels: tuple[str, ...] = ()
    """What the fields beside it call it, the shortest first."""
    time_path: str = ""


def list_columns(variables: Mapping[str, Any]) -> list[Column]:
    """Return each vector under its name, and each column of another array as name[index]."""
    arrays = [
        leaf
        for leaf in _leaves(variables, path="", time_paths=[])
        if isinstance(leaf.value, Numbers) and math.prod(leaf.value.shape) > 1
    ]
    uses = Counter(name for leaf in arrays for name in {leaf.path, *leaf.labels})
    columns: list[Column] = []
    for leaf in arrays:
        shape = leaf.value.shape
        check_width(len(columns) + math.prod(shape) // max(shape))
        label = next((label for label in leaf.labels if uses[label] == 1), "")
        for place, suffix in _places(shape):
            own_label = label + suffix if label else ""
            columns.append(Column(leaf.path + suffix, leaf.value, place, own_label, leaf.time_path))
    return columns


def list_instances(variables: Mapping[str, Any]) -> dict[str, str]:
    """Return the class of each object, by its path."""
    leaves = _leaves(variables, path="", time_paths=[])
    return {leaf.path: leaf.value.class_name for leaf in leaves if isinstance(leaf.value, Instance)}


def _places(shape: tuple[int, ...]) -> Iterator[tuple[tuple[int | None, ...], str]]:
    """Yield the place of each column in an array, and its indices as the end of a name."""
    time_axis = shape.index(max(shape))
    choices = [[None] if axis == time_axis else range(size) for axis, size in enumerate(shape)]
    for place in product(*choices):
        shown = [index for index, size in zip(place, shape) if index is not None and size > 1]
        yield place, "".join(f"[{index}]" for index in shown)


def _leaves(value: Any, path: str, time_paths: list[str]) -> Iterator[_Leaf]:
    """Yield all that structs and lists hold. `time_paths` are those that an XIndex refers to."""
    if isinstance(value, list):
        for index, entry in enumerate(value):
            yield from _leaves(entry, f"{path}[{index}]", time_paths)
    elif isinstance(value, Mapping):
        prefix = f"{path}." if path else ""
        for name, member in value.items():
            if name in ("values", "Data") and isinstance(member, Numbers):
                yield _Leaf(prefix + name, member, _labels(value), _time_path(value, time_paths))
            else:
                axes = _axis_paths(value.get("X"), f"{prefix}X") if name == "Y" else []
                yield from _leaves(member, prefix + name, axes)
    else:
        yield _Leaf(path, value)


def _labels(signal: Mapping[str, Any]) -> tuple[str, ...]:
    """Return a signal's label, and that with its block's path, which tells namesakes apart."""
    label = _text(signal.get("label")) or _text(signal.get("Name"))
    block = _text(signal.get("Path"))
    if not label:
        return ()
    return (label, f"{block}/{label}") if block else (label,)


def _text(value: Any) -> str:
    return value.strip() if isinstance(value, str) else ""


def _axis_paths(axes: Any, path: str) -> list[str]:
    """Return the path of the times of each raster in ControlDesk's X."""
    if isinstance(axes, list):
        return [f"{path}[{index}].Data" for index in range(len(axes))]
    return [f"{path}.Data"] if isinstance(axes, Mapping) else []


def _time_path(signal: Mapping[str, Any], time_paths: list[str]) -> str:
    """Return the path that a signal's XIndex chooses, which counts from one."""
    x_index = signal.get("XIndex")
    position = 1
    if isinstance(x_index, Numbers) and math.prod(x_index.shape) == 1:
        position = x_index.read((0,) * len(x_index.shape))
    return dict(enumerate(time_paths, start=1)).get(position, "")
