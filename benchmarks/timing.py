"""Times rivals in turns, so that a noisy machine slows them alike."""

import statistics
import time
from collections.abc import Callable


def median_times(*rivals: Callable[[], object], rounds: int = 9) -> list[float]:
    """Each one's median time in seconds, after a round that warms them up."""
    times: list[list[float]] = [[] for _ in rivals]
    for _ in range(rounds + 1):
        for rival, own in zip(rivals, times):
            start = time.perf_counter()
            rival()
            own.append(time.perf_counter() - start)
    return [statistics.median(own[1:]) for own in times]
