"""What a message yields: its numbers, or the cause for which it has none.

The causes are stable words. They are the keys under which dropped samples are counted.
"""

Readings = list[float] | str
"""One number for each channel of a stream, or one of the causes below."""

PartialReadings = dict[int, float]
"""The numbers of a message that has only some channels, by their place in the stream."""

Record = tuple[int, int | None, int | None, Readings | PartialReadings]
"""A recorded message: (index of its stream, stamp, arrival, readings). The times are in
nanoseconds, and None if they could not be read. A plain tuple is the quickest to make."""

# Causes that lie in one message or row.
MISSING_FIELD = "missing field"
NOT_A_NUMBER = "not a number"
NOT_FINITE = "not finite"
UNREADABLE = "unreadable"
WRONG_LENGTH = "wrong length"

# Causes that lie in the order of one stream's messages.
LATE = "late"
OVERFLOW = "overflow"
REPEATED = "repeated"
TIME_JUMP = "time jump"

# Causes for which a stream has no value at the time of a sample.
SILENT = "silent"
STALE = "stale reference"
UNMATCHED = "unmatched"
