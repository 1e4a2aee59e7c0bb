"""A serialised Posterior, whose stamp and count can change without serialising it again.

In CDR, the encoding of ROS 2, the message's bytes are:

    encapsulation | stamp | frame_id, player, padding | count of samples | the rest

The encapsulation tells the byte order. Each number is aligned to its own size, counted from the end
of the encapsulation.
"""

import struct
from typing import Any

from rclpy.serialization import serialize_message

from bayesgame_ros.numerics import NANOSECONDS

# Sizes in bytes.
_ENCAPSULATION = 4
_STAMP = 8
_STRING_LENGTH = 4
_COUNT = 8


class WirePosterior:
    """The bytes of one Posterior message, cut apart around its stamp and its count."""

    def __init__(self, message: Any) -> None:
        data = serialize_message(message)
        count_offset = _find_count(data)
        self._encapsulation = data[:_ENCAPSULATION]
        self._strings = data[_ENCAPSULATION + _STAMP : count_offset]
        self._rest = data[count_offset + _COUNT :]
        head_format = f"{_byte_order(data)}{_ENCAPSULATION}siI{len(self._strings)}sQ"
        self._pack_head = struct.Struct(head_format).pack

    def at(self, samples: int, stamp: int) -> bytes:
        """Return the message with this count of samples, and this stamp in nanoseconds."""
        seconds, nanoseconds = divmod(stamp, NANOSECONDS)
        head = self._pack_head(self._encapsulation, seconds, nanoseconds, self._strings, samples)
        return head + self._rest


def read_count(data: bytes) -> int:
    """Return the count of samples, for which the first bytes of the message are enough."""
    (count,) = struct.unpack_from(f"{_byte_order(data)}Q", data, _find_count(data))
    return int(count)


def _find_count(data: bytes) -> int:
    """Return the offset of the count, which follows the two strings."""
    position = _STAMP
    for _ in ("frame_id", "player"):
        position = _align(position, _STRING_LENGTH)
        (length,) = struct.unpack_from(f"{_byte_order(data)}I", data, _ENCAPSULATION + position)
        position += _STRING_LENGTH + length
    return _ENCAPSULATION + _align(position, _COUNT)


def _align(position: int, size: int) -> int:
    """Return the first multiple of `size` from `position` on."""
    return position + -position % size


def _byte_order(data: bytes) -> str:
    is_little_endian = data[1] & 1
    return "<" if is_little_endian else ">"
