"""A serialised Posterior, whose stamp and count can change without serialising it again.

Its bytes are four that tell the byte order, the stamp, two strings, the count on a multiple of
eight, and the rest.
"""

import struct
from typing import Any

from rclpy.serialization import serialize_message

from bayesgame_ros.numerics import NANOSECONDS

_PREAMBLE, _STAMP, _COUNT = 4, 8, 8  # Their sizes in bytes.


class WirePosterior:
    def __init__(self, message: Any) -> None:
        data = serialize_message(message)
        count = _find_count(data)
        self._preamble = data[:_PREAMBLE]
        self._strings = data[_PREAMBLE + _STAMP : count]
        self._rest = data[count + _COUNT :]
        self._pack = struct.Struct(f"{_byte_order(data)}{_PREAMBLE}siI{len(self._strings)}sQ").pack

    def at(self, samples: int, stamp: int) -> bytes:
        """Return the message with this count of samples, and this stamp in nanoseconds."""
        seconds, nanoseconds = divmod(stamp, NANOSECONDS)
        return self._pack(self._preamble, seconds, nanoseconds, self._strings, samples) + self._rest


def read_count(data: bytes) -> int:
    """Return the count of samples, for which the first bytes of the message are enough."""
    return int(struct.unpack_from(f"{_byte_order(data)}Q", data, _find_count(data))[0])


def _find_count(data: bytes) -> int:
    end = _STAMP  # Fields are aligned from the end of the preamble.
    for _ in ("frame_id", "player"):
        end += -end % 4
        (length,) = struct.unpack_from(f"{_byte_order(data)}I", data, _PREAMBLE + end)
        end += 4 + length
    return _PREAMBLE + end + -end % _COUNT


def _byte_order(data: bytes) -> str:
    return "<" if data[1] & 1 else ">"
