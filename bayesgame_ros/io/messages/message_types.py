"""Message types without ROS: from a bag's own definitions, the standard set, or installed files."""

import os
import re
import sys
from collections.abc import Callable, Sequence
from functools import cache
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from rosbags.interfaces import Nodetype
from rosbags.typesys import (
    Stores,
    TypesysError,
    get_types_from_idl,
    get_types_from_msg,
    get_typestore,
)

from bayesgame_ros.errors import InputError
from bayesgame_ros.io.bags.storage import Topic
from bayesgame_ros.support.resources import share_directory

_DISTRIBUTIONS = {"": Stores.ROS2_JAZZY} | {
    store.name.removeprefix("ROS2_").lower(): store for store in Stores if "ROS2_" in store.name
}
_MOST_FILES = 100_000  # That are looked at in a folder of types.


@cache
def _standard(distribution: str = "") -> Any:
    return get_typestore(_DISTRIBUTIONS.get(distribution, _DISTRIBUTIONS[""]))


def store_with(name: str) -> Any:
    """A rosbags type store that knows this type, if it is standard or installed."""
    return _register(_standard(), name, ())


def decoder(topic: Topic, files: Sequence[Path] = ()) -> Callable[[bytes], Any]:
    """`files` are .msg files, for a type that is neither embedded nor standard."""
    if topic.encoding not in ("cdr", "ros1"):
        raise InputError(
            f"{topic.name} is encoded as '{topic.encoding}'; only CDR and ROS 1 are read"
        )
    store = _embedded(topic)
    if store is None:
        standard, store = _standard(topic.distribution), get_typestore(Stores.EMPTY)
        _register(store, topic.type, files, standard)
    decode = store.deserialize_ros1 if topic.encoding == "ros1" else store.deserialize_cdr
    return lambda data: decode(data, topic.type)


def message_files(folders: Sequence[Path], bag: Path) -> list[Path]:
    """The .msg files anywhere in these folders, and then those beside a bag."""
    files = []
    for folder in folders:
        if not folder.is_dir():
            raise InputError(f"there is no folder of types {folder}; correct signals.types")
        files += sorted(islice(folder.rglob("*.msg"), _MOST_FILES))
    for folder in (bag, bag.absolute().parent):
        files += sorted(f for place in ("", "msg/", "*/msg/") for f in folder.glob(f"{place}*.msg"))
    return files


def _register(store: Any, name: str, files: Sequence[Path], standard: Any = None) -> Any:
    """The type and all that it holds. Each bag gets a store of its own, so that none can clash."""
    pending, types = [name], {}
    while pending:
        if (name := pending.pop()) in types or name in store.fielddefs:
            continue
        known = standard and standard.fielddefs.get(name)
        types[name] = known or _read_definition(name, files)
        for _, (kind, detail) in types[name][1]:
            if kind in (Nodetype.ARRAY, Nodetype.SEQUENCE):
                kind, detail = detail[0]
            pending += [detail] * (kind == Nodetype.NAME)
    if types:
        store.register(types)
    return store


def _read_definition(name: str, files: Sequence[Path]) -> Any:
    """From the user's files, of which one in the type's package comes first; else installed."""
    package, _, short = name.partition("/msg/")
    prefixes = [*os.environ.get("AMENT_PREFIX_PATH", "").split(os.pathsep), sys.prefix]
    shares = [share_directory()] * (package == "bayesgame_ros")
    shares += [Path(prefix, "share", package) for prefix in prefixes if prefix]
    named = [file for file in files if file.stem == short]
    found = [file for file in named if package in file.parts]
    found += [file for share in shares if (file := share / "msg" / f"{short}.msg").is_file()]
    if not found and len({file.read_bytes() for file in named}) > 1:
        raise InputError(f"{named[0]} and {named[1]} may both define {name}; keep one")
    if not (found := found or named):
        raise InputError(
            f"the type {name} is neither standard, nor embedded, nor installed; put {short}.msg "
            "beside the bag, give its folder in signals.types, or source its workspace"
        )
    try:
        return get_types_from_msg(found[0].read_text("utf-8-sig", errors="replace"), name)[name]
    except TypesysError:
        raise InputError(f"{found[0]} is no valid message definition; correct it") from None


def blank_message(name: str) -> Any:
    """A rosbags message with every field at zero, and quaternions at the identity."""
    store = store_with(name)

    def blank(kind: Any, detail: Any) -> Any:
        if kind == Nodetype.NAME:
            return blank_message(detail)
        if kind == Nodetype.BASE:
            return "" if detail[0] == "string" else 0
        (inner, about), length = detail
        length = length if kind == Nodetype.ARRAY else 0
        if inner == Nodetype.BASE and about[0] != "string":
            return np.zeros(length, dtype={"char": "uint8"}.get(about[0], about[0]))
        return [blank(inner, about) for _ in range(length)]

    message = store.types[name](**{key: blank(*about) for key, about in store.fielddefs[name][1]})
    if name == "geometry_msgs/msg/Quaternion":
        message.w = 1.0
    return message


def _embedded(topic: Topic) -> Any:
    """A store of the topic's own, so that no other topic's definitions can clash with it."""
    if not topic.definition.strip():
        return None
    store = get_typestore(Stores.EMPTY)
    try:
        sections = re.split(r"=+\nIDL: \S+\n", topic.definition)[1:]
        for section in sections:
            store.register(get_types_from_idl(section))
        if not sections:
            store.register(get_types_from_msg(topic.definition, topic.type))
        store.get_msgdef(topic.type)
    except Exception:  # An unreadable definition is as good as none.
        return None
    return store
