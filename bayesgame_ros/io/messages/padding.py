"""Lets rosbags decode what Fast DDS has serialised, which may be longer than the message.

Fast DDS reserves bytes of alignment for an empty array, and leaves them at the end. rosbags
takes more than three spare bytes as the sign of a wrong definition, as it should otherwise.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

_WORD = 4  # Bytes.
_SPARE_BYTES = 8  # The most for each empty array: its own alignment, and that of the next.
_MOST_SPARE_BYTES = 16 * _SPARE_BYTES  # A controller's state has four points of four arrays.


def decode_padded(decode: Callable[[bytes], Any], data: bytes) -> Any:
    """Return `decode(data)`, without the spare bytes that the message's empty arrays explain."""
    try:
        return decode(data)
    except Exception:  # Bad bytes fail in many ways.
        for spare in range(_WORD, _MOST_SPARE_BYTES + 1, _WORD):
            try:
                message = decode(data[:-spare])
            except Exception:
                continue
            if spare <= _SPARE_BYTES * _count_empty_arrays(message):
                return message
        raise


def _count_empty_arrays(value: Any) -> int:
    if isinstance(value, np.ndarray):
        return int(not len(value))
    if isinstance(value, list):
        return sum(map(_count_empty_arrays, value))
    if dataclasses.is_dataclass(value):
        return _count_empty_arrays(list(vars(value).values()))
    return 0
