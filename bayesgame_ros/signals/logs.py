"""Opens any recording, and reads it as samples."""

from collections import Counter
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from bayesgame_ros.errors import InputError
from bayesgame_ros.game.sample import Sample
from bayesgame_ros.signals.aligner import Aligner
from bayesgame_ros.signals.bag_log import BagLog, is_bag
from bayesgame_ros.signals.csv_log import CsvLog
from bayesgame_ros.signals.findings import Finding
from bayesgame_ros.signals.mapping import SignalMap

Log = BagLog | CsvLog


@contextmanager
def open_log(path: Path, **csv_options: Any) -> Iterator[Log]:
    """Errors within the block are given the log's name."""
    if not path.exists():
        raise InputError(f"there is no log {path}; correct the path")
    try:
        with closing(BagLog(path) if is_bag(path) else CsvLog(path, **csv_options)) as log:
            yield log
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except OSError as error:
        raise InputError(f"{error.filename or path}: {error.strerror}; check the path") from None


class Samples:
    """A log's samples. `dropped` and `ignored` count by cause as they are read."""

    def __init__(self, log: Log, mapping: SignalMap) -> None:
        streams, self._records = log.select(mapping)
        self._log = log
        self._ready: list[Sample] = []
        self._aligner = Aligner(mapping, streams, self._ready.append, on_drop=self._blame)
        self.dropped, self.ignored = self._aligner.dropped, self._aligner.ignored
        self.at_fault: Counter[tuple[str, str]] = Counter()

    def __iter__(self) -> Iterator[Sample]:
        for stream, stamp, arrival, readings in self._records:
            if stamp is None or arrival is None:
                self.dropped[str(readings)] += 1
                continue
            self._aligner.push(stream, stamp, arrival, readings)
            yield from self._ready
            self._ready.clear()
        self._aligner.flush()
        yield from self._ready

    def findings(self) -> list[Finding]:
        own = self._log.findings() if isinstance(self._log, BagLog) else []
        return own + self._aligner.findings(isinstance(self._log, CsvLog))

    def _blame(self, cause: str, topic: str) -> None:
        self.at_fault[cause, topic] += 1
