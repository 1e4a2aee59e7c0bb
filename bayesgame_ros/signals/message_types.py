"""Message types without ROS: from a bag's own definitions, the standard set, or installed files."""

import os
import re
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from rosbags.interfaces import Nodetype
from rosbags.typesys import Stores, get_types_from_idl, get_types_from_msg, get_typestore

from bayesgame_ros.errors import InputError
from bayesgame_ros.resources import share_directory
from bayesgame_ros.signals.storage import Topic


@cache
def _standard() -> Any:
    return get_typestore(Stores.ROS2_JAZZY)


def store_with(name: str) -> Any:
    """A rosbags type store that knows this type."""
    store = _standard()
    if name not in store.fielddefs:
        package, _, short = name.partition("/msg/")
        prefixes = [*os.environ.get("AMENT_PREFIX_PATH", "").split(os.pathsep), sys.prefix]
        shares = [share_directory()] * (package == "bayesgame_ros")
        shares += [Path(prefix, "share", package) for prefix in prefixes if prefix]
        files = [file for share in shares if (file := share / "msg" / f"{short}.msg").is_file()]
        if not files:
            raise InputError(
                f"the type {name} is neither standard, nor embedded, nor installed; "
                "source the workspace that defines it"
            )
        types = get_types_from_msg(files[0].read_text(encoding="utf-8"), name)
        for _, (kind, detail) in types[name][1]:
            if kind in (Nodetype.ARRAY, Nodetype.SEQUENCE):
                kind, detail = detail[0]
            if kind == Nodetype.NAME:
                store_with(detail)
        store.register(types)
    return store


def decoder(topic: Topic) -> Callable[[bytes], Any]:
    if topic.encoding not in ("cdr", "ros1"):
        raise InputError(
            f"{topic.name} is encoded as '{topic.encoding}'; only CDR and ROS 1 are read"
        )
    store = _embedded(topic) or store_with(topic.type)
    decode = store.deserialize_ros1 if topic.encoding == "ros1" else store.deserialize_cdr
    return lambda data: decode(data, topic.type)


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
