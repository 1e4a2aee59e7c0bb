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
"""The angles that a path may ask of a quaternion."""
MOST_ENTRIES_LISTED = 256
"""At most so many entries of an array without names are listed as fields."""

_STEP = re.compile(r"(?P<name>[A-Za-z]\w*)(?:\[(?P<key>[^\[\]]+)\])?(?:\.(?=.)|$)", re.ASCII)
_NUMBER_TYPES = (float, int, np.floating, np.integer, np.bool_)
_NAME_FIELDS = ("name", "joint_names", "names", "interface_names", "joints")
_METADATA_FIELDS = ("header", "layout")
_QUATERNION_FIELDS = ("x", "y", "z", "w")

Getter = Callable[[Any], Any]
"""Takes a message, and returns something within it."""


class PathStep(NamedTuple):
    """One field on a path, and the entry of it if it is an array."""

    name: str
    key: int | str | None = None
    """An index, or the name of a joint or a frame."""


@cache
def parse_path(path: str, where: str = "field") -> list[PathStep]:
    """Return the steps of a path. `where` names its key of the game file in an error."""
    steps = []
    position = 0
    while position < len(path):
        match = _STEP.match(path, position)
        if not match:
            raise InputError(
                f"{where}: '{path}' is no field path; write it like force.x or data[0]"
            )
        steps.append(PathStep(name=match["name"], key=_parse_key(match["key"])))
        position = match.end()
    return steps


def _parse_key(text: str | None) -> int | str | None:
    if text is None:
        return None
    return int(text) if text.isdecimal() else text.strip("'\"")


def getter(path: Sequence[PathStep]) -> Getter:
    """Return the getter for a path whose keys are all indices."""
    *parents, last = path
    if last.name not in EULER and all(step.key is None for step in parents):
        # Most paths are like this, and one call of attrgetter is the quickest way along them.
        get_field = attrgetter(".".join(step.name for step in path))
        index = last.key
        if index is None:
            return get_field
        return lambda message: get_field(message)[index]

    getters: list[Getter] = []
    for step in path:
        getters.append(_angle_getter(step.name) if step.name in EULER else attrgetter(step.name))
        if step.key is not None:
            getters.append(itemgetter(step.key))

    def get_in_steps(value: Any) -> Any:
        for get in getters:
            value = get(value)
        return value

    return get_in_steps


def resolve_names(
    message: Any, path: Sequence[PathStep], name_lists: dict[object, Getter]
) -> list[PathStep] | None:
    """Return the path with each name replaced by its index, or None if the message lacks one.

    `name_lists` receives the getter of each list of names that the answer depends on.
    """
    resolved: list[PathStep] = []
    for step in path:
        if not isinstance(step.key, str):
            resolved.append(step)
            continue
        place, get_names = _find_name_list(message, resolved, step.name)
        name_lists[place] = get_names
        names = get_names(message)
        name = step.key if step.key in names else step.key.lstrip("/")
        if name not in names:
            return None
        resolved.append(PathStep(name=step.name, key=names.index(name)))
    return resolved


def numeric_fields(
    value: Any, path: str = "", names: Sequence[str] = ()
) -> Iterator[tuple[str, float]]:
    """Yield the path and the value of each numeric field, without those of headers.

    `path` leads to `value`, and `names` are the nearest names of joints on the way there.
    """
    if isinstance(value, _NUMBER_TYPES):
        yield path, float(value)
        return
    prefix = f"{path}." if path else ""
    names_field = _names_field(value)
    if names_field:
        names = getattr(value, names_field)

    fields = _field_names(value.__class__)
    for field in fields:
        item = getattr(value, field)
        if isinstance(item, _NUMBER_TYPES):
            yield prefix + field, float(item)
        elif isinstance(item, str | bytes) or field in _METADATA_FIELDS:
            continue
        elif not hasattr(item, "__len__"):
            yield from numeric_fields(item, prefix + field, names)
        else:
            # The points of a trajectory are times, even if they are as many as the joints.
            keys = _entry_keys(item, () if field == "points" else names)
            for key, entry in zip(keys, item):
                yield from numeric_fields(entry, f"{prefix}{field}[{key}]", names)
    if fields[: len(_QUATERNION_FIELDS)] == _QUATERNION_FIELDS:
        for angle in EULER:
            yield prefix + angle, euler_angle(value, angle)


def empty_arrays(message: Any) -> list[str]:
    """Return the names of the message's own arrays of numbers that have no entry."""
    values = {field: getattr(message, field) for field in _field_names(message.__class__)}
    return [
        field for field, value in values.items() if isinstance(value, np.ndarray) and not len(value)
    ]


def euler_angle(quaternion: Any, name: str) -> float:
    """Return the roll, pitch or yaw about the fixed x, y and z axes.

    The quaternion need not have unit length. The angle is NaN if it is zero or not finite.
    """
    x, y, z, w = quaternion.x, quaternion.y, quaternion.z, quaternion.w
    squared_norm = x * x + y * y + z * z + w * w
    if not 0 < squared_norm < math.inf:
        return math.nan
    if name == "roll":
        return math.atan2(2 * (w * x + y * z), squared_norm - 2 * (x * x + y * y))
    if name == "pitch":
        sine = 2 * (w * y - z * x) / squared_norm
        return math.asin(max(-1.0, min(1.0, sine)))
    return math.atan2(2 * (w * z + x * y), squared_norm - 2 * (y * y + z * z))


def _angle_getter(name: str) -> Getter:
    """Return the getter of a field with an angle's name, or else of that angle of a quaternion."""
    return lambda owner: getattr(owner, name) if hasattr(owner, name) else euler_angle(owner, name)


@cache
def _field_names(message_class: Any) -> tuple[str, ...]:
    """Return the fields of a class of messages, without its constants."""
    if dataclasses.is_dataclass(message_class):  # In those of rosbags, constants have defaults.
        fields = dataclasses.fields(message_class)
        return tuple(field.name for field in fields if field.default is dataclasses.MISSING)
    if hasattr(message_class, "get_fields_and_field_types"):
        return tuple(message_class.get_fields_and_field_types())
    return ()


def _names_field(owner: Any) -> str | None:
    """Return the field that names the entries of the arrays beside and below it, if any."""
    for field in _NAME_FIELDS:
        names = getattr(owner, field, None)
        if isinstance(names, list) and (not names or isinstance(names[0], str)):
            return field
    return None


def _find_name_list(message: Any, parents: list[PathStep], array: str) -> tuple[object, Getter]:
    """Return the place and the getter of the list that names an array's entries.

    That is the nearest list of names on the way to the array, or else the frames of its entries.
    """
    for depth in range(len(parents), -1, -1):
        owner = getter(parents[:depth])(message) if depth else message
        field = _names_field(owner)
        if field:
            place = (*parents[:depth], PathStep(name=field))
            return place, getter(place)
    get_entries = getter([*parents, PathStep(name=array)])
    return (*parents, array), lambda message: [_frame(entry) for entry in get_entries(message)]


def _entry_keys(entries: Any, names: Sequence[str]) -> Sequence[object]:
    """Return the entries' frames or `names` if a path can tell them apart, and else indices."""
    if len(entries) and hasattr(entries[0], "child_frame_id"):
        names = [_frame(entry) for entry in entries]
    fit_into_a_path = all(name and not name.isdecimal() and "]" not in name for name in names)
    one_for_each = len(set(names)) == len(names) == len(entries)
    return names if fit_into_a_path and one_for_each else range(MOST_ENTRIES_LISTED)


def _frame(entry: Any) -> str:
    return str(getattr(entry, "child_frame_id", "")).lstrip("/")
