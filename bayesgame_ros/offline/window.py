"""The part of a log that is replayed, and what was found wrong in it."""

from collections import Counter
from collections.abc import Iterator

from bayesgame_ros.config import Setup
from bayesgame_ros.game.sample import Sample
from bayesgame_ros.health.monitor import Monitor
from bayesgame_ros.io.logs import Log, Samples, TableLog
from bayesgame_ros.numerics import NANOSECONDS
from bayesgame_ros.signals.findings import Finding


class Window:
    """The samples from --start to --end, and what was dropped in between.

    Each comes with the nanoseconds since the log's first sample.
    """

    def __init__(self, log: Log, setup: Setup, start: float, end: float) -> None:
        self.samples, self._start, self._end = Samples(log, setup.mapping), start, end
        self.monitor = Monitor(setup, isinstance(log, TableLog))
        self.elapsed = self.duration = self.longest_gap = self.jumps = 0
        self.dropped: Counter[str] = Counter()

    def examine(self) -> None:
        self.monitor.examine(estimated=self.samples.estimated)

    def findings(self) -> list[Finding]:
        return self.samples.findings() + self.monitor.findings()

    def __iter__(self) -> Iterator[tuple[Sample, int]]:
        start, end = (
            self._start * NANOSECONDS - 0.5,
            self._end * NANOSECONDS + 0.5,
        )
        last, inside, before = None, False, Counter[str]()
        for sample in self.samples:
            step, last = 0 if last is None else sample.stamp - last, sample.stamp
            self.elapsed += max(step, 0)
            if self.elapsed > end:
                break
            if self.elapsed < start:
                before = self.samples.dropped.copy()
                continue
            if inside:
                self.duration += max(step, 0)
                self.longest_gap, self.jumps = (
                    max(self.longest_gap, step),
                    self.jumps + (step < 0 < self.elapsed),
                )
            inside = True
            yield sample, self.elapsed
        self.dropped = self.samples.dropped - before


def why_empty(window: Window, dropped: Counter[str], log: Log) -> str:
    if dropped:
        said = [*log.warnings, *(finding.text for finding in window.findings())]
        causes = [f"{cause} on {topic}" for cause, topic in window.samples.at_fault] or list(
            dropped
        )
        return (
            f"all {dropped.total()} samples were dropped ({', '.join(causes)}); check the game "
            f"file's signals against `bayesgame inspect`. {' '.join(said)}"
        ).strip()
    if window.elapsed:
        return "no sample lies between --start and --end, which count from the first sample"
    return " ".join(["it holds no samples; record it again.", *log.warnings])
