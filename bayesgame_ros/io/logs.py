"""Opens any recording, and reads it as samples."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from bayesgame_ros.errors import InputError
from bayesgame_ros.findings import Finding
from bayesgame_ros.game.sample import Sample
from bayesgame_ros.io.bags.bag_log import BagLog, is_bag
from bayesgame_ros.io.tables.csv_log import CsvLog
from bayesgame_ros.io.tables.table import TableOptions
from bayesgame_ros.io.tables.table_log import TableLog
from bayesgame_ros.signals.mapping import SignalMap
from bayesgame_ros.signals.sync.aligner import Aligner

Log = BagLog | TableLog


@contextmanager
def open_log(path: Path, types: Sequence[Path] = (), **csv_options: Any) -> Iterator[Log]:
    """`types` are folders with .msg files. Errors within the block are given the log's name."""
    if not path.exists():
        raise InputError(f"there is no log {path}; correct the path")
    try:
        with closing(_open(path, types, csv_options)) as log:
            yield log
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except OSError as error:
        raise InputError(f"{error.filename or path}: {error.strerror}; check the path") from None


def _open(path: Path, types: Sequence[Path], options: dict[str, Any]) -> Log:
    if is_bag(path):
        return BagLog(path, types)
    return TableLog(path, TableOptions(**options)) if path.is_dir() else CsvLog(path, **options)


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
        return self._log.findings() + self._aligner.findings(isinstance(self._log, TableLog))

    @property
    def estimated(self) -> frozenset[int]:
        """The states that no sensor measures."""
        return self._aligner.sensorless.states

    def _blame(self, cause: str, topic: str) -> None:
        self.at_fault[cause, topic] += 1
