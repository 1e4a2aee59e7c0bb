"""The one rule for what counts as a gap in a stream of samples.

A pause is a gap if it is longer than several usual intervals, and also longer than the time that
the stage in question can bridge. Each stage names only that time. Any one unit of time will do.
"""

from bayesgame_ros._jit import inlined

GAP_INTERVALS = 5
"""A pause of up to this many usual intervals is jitter, or a few lost messages."""

_MEMORY = 20  # The usual interval is an exponential average over about this many samples.


@inlined
def longest_pause(usual_interval: float, bridged: float) -> float:
    """Return the longest pause that is not yet a gap."""
    return max(bridged, GAP_INTERVALS * usual_interval)


@inlined
def is_gap(interval: float, usual_interval: float, bridged: float) -> bool:
    """Return whether the time between two samples is a gap. Time that runs backwards is one."""
    return not 0 <= interval <= longest_pause(usual_interval, bridged)


@inlined
def update_usual_interval(usual_interval: float, interval: float) -> float:
    """Return the usual interval after one more has been seen. Zero stands for none yet.

    A gap counts as the longest pause that is none, so that a stream which has slowed down is
    followed, while one long pause changes little.
    """
    if not 0 < interval < 1e300:
        return usual_interval
    if usual_interval == 0:
        return interval
    counted = min(interval, GAP_INTERVALS * usual_interval)
    return usual_interval + (counted - usual_interval) / _MEMORY
