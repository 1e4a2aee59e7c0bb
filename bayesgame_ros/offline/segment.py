"""The part of a log that is replayed, and what was found wrong with its signals."""

from collections import Counter
from collections.abc import Iterator

from bayesgame_ros.config import Setup
from bayesgame_ros.findings import Finding
from bayesgame_ros.game.sample import Sample
from bayesgame_ros.health.monitor import Monitor
from bayesgame_ros.numerics import NANOSECONDS
from bayesgame_ros.offline.losses import SegmentLosses
from bayesgame_ros.offline.sources import SampleSource

_NOTABLE_DROPS = 0.01  # Of the samples that were used. Any recording loses a few.


class LogSegment:
    """The samples from --start to --end, each with the nanoseconds since the log's first sample.

    The attributes describe what has been read so far. Their times are in nanoseconds too.
    """

    def __init__(self, source: SampleSource, setup: Setup, start: float, end: float) -> None:
        """`start` and `end` are in seconds from the log's first sample."""
        self.source = source
        # Half a nanosecond keeps a sample on either boundary inside, however that was rounded.
        self._start = start * NANOSECONDS - 0.5
        self._end = end * NANOSECONDS + 0.5
        self._losses = SegmentLosses(self._start, self._end)
        self._elapsed = 0
        self._backward_jumps = 0
        self.monitor = Monitor(setup, columns=source.is_table)
        self.duration = 0
        self.longest_gap = 0
        self.dropped: Counter[str] = Counter()
        """The samples within the segment that were dropped, by cause. It is set at the end."""

    def __iter__(self) -> Iterator[tuple[Sample, int]]:
        last_stamp = None
        has_begun = False
        samples = 0
        for sample in self.source:
            interval = 0 if last_stamp is None else sample.stamp - last_stamp
            last_stamp = sample.stamp
            samples += 1
            before = self._elapsed
            self._elapsed += max(interval, 0)
            self._losses.update(self.source.dropped, since=before, until=self._elapsed)
            if self._elapsed > self._end:
                break
            if self._elapsed < self._start:
                continue
            if has_begun:
                self._count_interval(interval)
            has_begun = True
            yield sample, self._elapsed
        usual_interval = self._elapsed / max(samples - 1, 1)
        self._losses.finish(self.source.dropped, self._elapsed, usual_interval)
        self.dropped = self._losses.within if samples else self.source.dropped

    def examine(self) -> None:
        """Test the samples that the monitor has observed against the plant."""
        self.monitor.examine(estimated=self.source.estimated)

    def findings(self, used: int) -> list[Finding]:
        """Return what is wrong with the log and its signals, when `used` samples were learned."""
        findings = list(self.source.notices)
        if self._backward_jumps:
            text = f"Time jumps back {self._backward_jumps} time(s)."
            if self.source.is_table:
                text += " If the table holds several trials, --trials gives each its own result."
            findings.append(Finding("time_jumped", text))
        for (cause, topic), in_log in self.source.at_fault.items():
            count = min(in_log, self._losses.within[cause])
            if count > _NOTABLE_DROPS * used:
                text = f"{count} samples were dropped because of {topic} ({cause})."
                findings.append(Finding("samples_dropped", text, subject=topic))
        return self._losses.relevant(findings + self._signal_findings())

    def explain_emptiness(self, dropped: Counter[str]) -> str:
        """Return why no sample was used, given all that were `dropped`, also by the estimator."""
        notices = [notice.text for notice in self.source.notices]
        if dropped:
            causes = [f"{cause} on {topic}" for cause, topic in self.source.at_fault]
            reason = (
                f"all {dropped.total()} samples were dropped ({', '.join(causes or dropped)}); "
                "check the game file's signals against `bayesgame inspect`."
            )
            findings = [finding.text for finding in self._signal_findings()]
            return " ".join([reason, *notices, *findings])
        if self._elapsed:
            return "no sample lies between --start and --end, which count from the first sample"
        return " ".join(["it holds no samples; record it again.", *notices])

    def _signal_findings(self) -> list[Finding]:
        """Return the source's findings, and those of the monitor that these do not repeat."""
        findings = self.source.findings()
        known = {(finding.code, finding.subject) for finding in findings}
        monitored = self.monitor.findings()
        return findings + [each for each in monitored if (each.code, each.subject) not in known]

    def _count_interval(self, interval: int) -> None:
        if interval >= 0:
            self.duration += interval
            self.longest_gap = max(self.longest_gap, interval)
        elif self._elapsed > 0:  # A jump right after the first sample loses nothing.
            self._backward_jumps += 1
