"""Decodes input messages with rosbags, which takes a fifth of rclpy's time for the usual types."""

from collections.abc import Callable
from typing import Any

from rclpy.serialization import deserialize_message

from bayesgame_ros.io.messages.fields import header_stamp
from bayesgame_ros.io.messages.message_types import store_with
from bayesgame_ros.io.messages.paths import numeric_fields
from bayesgame_ros.nodes.support.runtime import message_class

_Deserialise = Callable[[bytes, str], Any]


class Decoder:
    """Turns the bytes of one message type into messages.

    The installed type has the last word. rclpy decodes the first message too, and takes over for
    good if rosbags reads it otherwise. It also gets any later message that rosbags cannot read.
    """

    def __init__(self, type_name: str) -> None:
        self._type_name = type_name
        self._message_class = message_class(type_name)
        self._rosbags_decode = _find_rosbags_decoder(type_name)
        self._is_verified = False

    def __call__(self, data: bytes) -> Any:
        if self._rosbags_decode:
            try:
                message = self._rosbags_decode(data, self._type_name)
                if not self._is_verified:
                    self._is_verified = _have_same_numbers(message, self._rclpy_decode(data))
                if self._is_verified:
                    return message
            except Exception:  # Bad bytes fail in many ways.
                pass
            if not self._is_verified:
                self._rosbags_decode = None
        return self._rclpy_decode(data)

    def _rclpy_decode(self, data: bytes) -> Any:
        return deserialize_message(data, self._message_class)


def _find_rosbags_decoder(type_name: str) -> _Deserialise | None:
    try:
        store = store_with(type_name)
        store.get_msgdef(type_name)
    except Exception:  # Such as for a type that is defined in IDL alone.
        return None
    decode: _Deserialise = store.deserialize_cdr
    return decode


def _have_same_numbers(first: Any, second: Any) -> bool:
    """Return whether the stamps and all numeric fields agree. As text, NaN equals NaN."""

    def as_text(message: Any) -> str:
        return repr([header_stamp(message), *numeric_fields(message)])

    return as_text(first) == as_text(second)
