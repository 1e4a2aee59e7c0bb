"""Counts the processor cores that work can be spread over."""

import os


def usable_cores() -> int:
    """Return the cores that this process may run on. A container may allow fewer than exist."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
