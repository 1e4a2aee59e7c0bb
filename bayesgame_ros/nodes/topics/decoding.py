"""Decodes input messages with rosbags, which takes a fifth of rclpy's time for the usual types."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from rclpy.serialization import deserialize_message

from bayesgame_ros.io.messages.fields import header_stamp
from bayesgame_ros.io.messages.message_types import store_with
from bayesgame_ros.io.messages.paths import numeric_fields
from bayesgame_ros.nodes.support.runtime import message_class


class Decoder:
    """The installed type has the last word: it checks the first message, and takes any odd one."""

    def __init__(self, kind: str) -> None:
        self._kind, self._class, self._checked = kind, message_class(kind), False
        self._quick: Callable[[bytes, str], Any] | None = None
        with suppress(Exception):  # Such as a type that is defined in IDL alone.
            store = store_with(kind)
            store.get_msgdef(kind)
            self._quick = store.deserialize_cdr

    def __call__(self, data: bytes) -> Any:
        if self._quick:
            try:
                message = self._quick(data, self._kind)
                if self._checked or self._agrees(message, data):
                    return message
            except Exception:  # Bad bytes fail in many ways.
                pass
            self._quick = self._quick if self._checked else None
        return deserialize_message(data, self._class)

    def _agrees(self, message: Any, data: bytes) -> bool:
        both = message, deserialize_message(data, self._class)
        ours, theirs = (repr([header_stamp(each), *numeric_fields(each)]) for each in both)
        self._checked = ours == theirs
        return self._checked
