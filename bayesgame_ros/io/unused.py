"""The finding that a notable share of a log was not learned from, whatever its format."""

from collections import Counter

from bayesgame_ros.findings import Finding
from bayesgame_ros.signals import readings
from bayesgame_ros.signals.sync.absence import NO_STATE

_NOTABLE_SHARE = 0.02  # Any recording loses a few samples, as while its topics start.
_MINOR_SHARE = 0.1  # A cause of less than this share of the loss is named without its cure.

_SEVERAL_TRIALS = (
    "Their time goes back or stands still. If the table holds several trials, use "
    "`bayesgame replay --trials`; otherwise sort the rows, or record the time with more digits."
)
_UNREADABLE_ROWS = "Mend the rows or messages that cannot be read."
_UNPAIRED = (
    "Another signal had no value at their time. Record all topics throughout and on one clock, "
    "or raise signals.tolerance for a slow one."
)
_CURES = {
    readings.LATE: _SEVERAL_TRIALS,
    readings.REPEATED: _SEVERAL_TRIALS,
    readings.TIME_JUMP: _SEVERAL_TRIALS,
    readings.NOT_A_NUMBER: _UNREADABLE_ROWS,
    readings.UNREADABLE: _UNREADABLE_ROWS,
    readings.WRONG_LENGTH: _UNREADABLE_ROWS,
    readings.NOT_FINITE: "A signal or the time was empty, NaN or infinite; check its source.",
    readings.SILENT: _UNPAIRED,
    readings.UNMATCHED: _UNPAIRED,
    readings.STALE: "Keep the reference's publisher running.",
    readings.OVERFLOW: "Too many samples waited for another topic; lower signals.timeout.",
    NO_STATE: "The first state was not recorded while other signals were; check its source.",
}


def check_unused(used: int, dropped: Counter[str]) -> list[Finding]:
    """Return the finding, if the `dropped` samples are a notable share of all."""
    lost = dropped.total()
    total = used + lost
    if lost <= _NOTABLE_SHARE * total:
        return []
    causes = (+dropped).most_common()
    counts = ", ".join(f"{cause}: {count}" for cause, count in causes)
    major_causes = [cause for cause, count in causes if count >= _MINOR_SHARE * lost]
    cures = dict.fromkeys(_CURES[cause] for cause in major_causes if cause in _CURES)
    share = f"{lost / total:.1%} of the log was not used: {lost} of {total} samples ({counts})."
    return [Finding("log_partly_unused", " ".join([share, *cures]))]
