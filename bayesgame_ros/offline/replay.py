"""Replays one log, one trial of a table, or the recording of a live trial."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from bayesgame_ros.config import Setup
from bayesgame_ros.errors import InputError
from bayesgame_ros.io.logs import Log
from bayesgame_ros.io.recording import Recording, TrialNotes
from bayesgame_ros.io.tables.table import TableOptions
from bayesgame_ros.io.tables.table_log import TableLog
from bayesgame_ros.io.tables.trial_tables import TrialTable
from bayesgame_ros.offline.replayer import Replayer, ReplayOptions
from bayesgame_ros.offline.sources import LogSource, RecordingSource

__all__ = ["ReplayOptions", "replay", "replay_recording"]


def replay(
    log: Path | TrialTable,
    setup: Setup,
    folder: Path,
    options: ReplayOptions | None = None,
    on_progress: Callable[[float], None] = lambda share: None,
) -> dict[str, Any]:
    """Write the results into `folder`, and return the summary. A failure leaves it as it was."""
    run = Replayer(setup, options or ReplayOptions())
    with _open(log, setup) as opened:
        return run.write_results(LogSource(opened, setup), folder, on_progress)


def replay_recording(recording: Recording, notes: TrialNotes, setup: Setup) -> None:
    """Write the results of a live trial into its folder."""
    resume = recording.checkpoint if recording.checkpoint.exists() else None
    run = Replayer(setup, ReplayOptions(resume=resume))
    source = RecordingSource(recording, notes, setup)
    run.write_results(source, recording.trial, on_progress=lambda share: None)


@contextmanager
def _open(log: Path | TrialTable, setup: Setup) -> Iterator[Log]:
    """Open a log, or one of its trials. Errors within the block get its name."""
    if isinstance(log, Path):
        with setup.open_log(log) as opened:
            yield opened
        return
    try:
        yield TableLog(log.path, TableOptions(), part=log)
    except InputError as error:
        trial = log.mark.label or log.mark.number
        raise InputError(f"{log.path}, trial {trial}: {error}") from None
