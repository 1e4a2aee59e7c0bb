"""Field paths, which lead to the numbers in rclpy's messages and in rosbags' alike.

wrench.force.x        data[2]        position[elbow]        pose.orientation.yaw
feedback.positions[elbow]            transforms[handle].transform.translation.x
"""

import dataclasses
import math
import re
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from operator import attrgetter, itemgetter
from typing import Any, NamedTuple

import numpy as np

from bayesgame_ros.errors import InputError

EULER = ("roll", "pitch", "yaw")
LISTED = 256
"""Entries of an array without names that are listed as fields."""
_PART = re.compile(r"([A-Za-z]\w*)(?:\[([^\[\]]+)\])?(?:\.(?=.)|$)", re.ASCII)
_NUMBERS = (float, int, np.floating, np.integer, np.bool_)

Getter = Callable[[Any], Any]


class Part(NamedTuple):
    name: str
    key: int | str | None
    """A position, or the name of a joint or a frame."""


@cache
def parse_path(path: str, where: str = "field") -> list[Part]:
    parts, position = [], 0
    while position < len(path):
        if not (match := _PART.match(path, position)):
            raise InputError(
                f"{where}: '{path}' is no field path; write it like force.x or data[0]"
            )
        index = match[2] and (int(match[2]) if match[2].isdecimal() else match[2].strip("'\""))
        parts.append(Part(match[1], index))
        position = match.end()
    return parts


def getter(parts: Sequence[Part]) -> Getter:
    """For a path that names no joint or frame."""
    *owners, (last, index) = parts
    if last not in EULER and all(part.key is None for part in owners):
        whole = attrgetter(".".join(part.name for part in parts))
        return whole if index is None else lambda message: whole(message)[index]
    steps: list[Getter] = []
    for name, key in parts:
        steps.append(_angle(name) if name in EULER else attrgetter(name))
        steps += [] if key is None else [itemgetter(key)]

    def get(value: Any) -> Any:
        for step in steps:
            value = step(value)
        return value

    return get


def locate(message: Any, parts: Sequence[Part], lists: dict[object, Getter]) -> list[Part] | None:
    """The path with each name replaced by its position, or None if the message lacks one.

    `lists` receives the getter of each list of names that the answer depends on.
    """
    found: list[Part] = []
    for name, key in parts:
        if isinstance(key, str):
            place, names = _names_for(message, found, name)
            lists[place], among = names, names(message)
            if (key := key if key in among else key.lstrip("/")) not in among:
                return None
            key = among.index(key)
        found.append(Part(name, key))
    return found


def numeric_fields(
    value: Any, path: str = "", names: Sequence[str] = ()
) -> Iterator[tuple[str, float]]:
    """Each numeric field's path and value, without the header. `names` come from further out."""
    if isinstance(value, _NUMBERS):
        yield path, float(value)
        return
    fields, prefix = _fields(value.__class__), f"{path}." if path else ""
    names = getattr(value, own) if (own := _names_field(value)) else names
    for name in fields:
        item = getattr(value, name)
        if isinstance(item, _NUMBERS):
            yield prefix + name, float(item)
        elif isinstance(item, str | bytes) or name in ("header", "layout"):
            continue
        elif not hasattr(item, "__len__"):
            yield from numeric_fields(item, prefix + name, names)
        else:
            for key, entry in zip(_keys(item, () if name == "points" else names), item):
                yield from numeric_fields(entry, f"{prefix}{name}[{key}]", names)
    if fields[:4] == ("x", "y", "z", "w"):
        for name in EULER:
            yield prefix + name, euler_angle(value, name)


def empty_arrays(message: Any) -> list[str]:
    """The message's own arrays of numbers that have no entry."""
    arrays = ((name, getattr(message, name)) for name in _fields(message.__class__))
    return [name for name, each in arrays if isinstance(each, np.ndarray) and not len(each)]


def euler_angle(q: Any, name: str) -> float:
    """Roll, pitch or yaw about the fixed x, y and z axes; NaN for a zero quaternion."""
    x, y, z, w = q.x, q.y, q.z, q.w
    if not 0 < (norm := x * x + y * y + z * z + w * w) < math.inf:
        return math.nan
    if name == "roll":
        return math.atan2(2 * (w * x + y * z), norm - 2 * (x * x + y * y))
    if name == "pitch":
        return math.asin(max(-1.0, min(1.0, 2 * (w * y - z * x) / norm)))
    return math.atan2(2 * (w * z + x * y), norm - 2 * (y * y + z * z))


@cache
def _fields(kind: Any) -> tuple[str, ...]:
    """Without the constants."""
    if dataclasses.is_dataclass(kind):
        return tuple(f.name for f in dataclasses.fields(kind) if f.default is dataclasses.MISSING)
    return tuple(getattr(kind, "get_fields_and_field_types", tuple)())


def _names_field(owner: Any) -> str | None:
    """The field that names the entries of the arrays beside and below it."""
    for field in ("name", "joint_names", "names", "interface_names", "joints"):
        names = getattr(owner, field, None)
        if isinstance(names, list) and all(isinstance(name, str) for name in names[:1]):
            return field
    return None


def _names_for(message: Any, path: list[Part], array: str) -> tuple[object, Getter]:
    """The frames of an array of transforms, or else the nearest names on the way to it."""
    entries = getter([*path, Part(array, None)])
    for depth in range(len(path), -1, -1):
        owner = getter(path[:depth])(message) if depth else message
        if field := _names_field(owner):
            place = (*path[:depth], Part(field, None))
            return place, getter(place)
    return (*path, array), lambda message: [_frame(entry) for entry in entries(message)]


def _keys(entries: Any, names: Sequence[str]) -> Sequence[object]:
    keys = names
    if len(entries) and hasattr(entries[0], "child_frame_id"):
        keys = [_frame(entry) for entry in entries]
    usable = all(key and not key.isdecimal() and "]" not in key for key in keys)
    return keys if usable and len({*keys}) == len(keys) == len(entries) else range(LISTED)


def _frame(entry: Any) -> str:
    return str(getattr(entry, "child_frame_id", "")).lstrip("/")


def _angle(name: str) -> Getter:
    return lambda owner: getattr(owner, name) if hasattr(owner, name) else euler_angle(owner, name)
