"""`bayesgame finish`: turns the recordings of live trials into results, and compares the series."""

import json
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from threadpoolctl import threadpool_limits

from bayesgame_ros.config import Setup
from bayesgame_ros.errors import InputError
from bayesgame_ros.io.recording import Recording, TrialNotes, trial_folders
from bayesgame_ros.offline.batch import Outcome
from bayesgame_ros.offline.comparison import write_comparisons
from bayesgame_ros.offline.replay import replay_recording
from bayesgame_ros.support.files import file_lock


def run(trials: Sequence[Path]) -> None:
    """Finish all these trials. Only then raise the errors of those that failed."""
    errors = []
    for trial in trials:
        try:
            _finish(Recording(trial.absolute()))
        except InputError as error:
            errors.append(f"{trial}: {error}")
    if errors:
        raise InputError("\n".join(errors))


def _finish(recording: Recording) -> None:
    """Write one trial's results and the series' comparison. The recording goes once it is used."""
    series = recording.trial.parent
    if not recording.exists():
        raise InputError("it holds no recording; give the folder of a trial without results")
    # A series' trials are replayed one at a time, so that they leave the node a core.
    with file_lock(series / ".lock"), threadpool_limits(1):
        if not recording.exists():  # Another process has finished it meanwhile.
            return
        with recording.lock() as is_free:
            if not is_free:
                raise InputError("a node is still recording it; call its service end_trial")
            if not recording.samples_file.stat().st_size:
                _remove_empty(recording)
                return
            with _noting_failure(recording):
                game, notes = recording.read_notes()
                setup = Setup.from_json(game)
            try:
                _replay(recording, notes, setup)
            finally:
                write_comparisons(series, setup, _read_outcomes(series, setup), with_figure=True)
    print(f"Results are in {recording.trial}")


def _replay(recording: Recording, notes: TrialNotes, setup: Setup) -> None:
    with _noting_failure(recording):
        replay_recording(recording, notes, setup)
    recording.error_file.unlink(missing_ok=True)
    shutil.rmtree(recording.folder)


@contextmanager
def _noting_failure(recording: Recording) -> Iterator[None]:
    """Write any error into the trial's folder, so that the series' table has a row for it."""
    try:
        yield
    except Exception as error:
        text = str(error) if isinstance(error, InputError) else repr(error)
        with suppress(OSError):
            recording.error_file.write_text(f"{text}\n", encoding="utf-8")
        raise InputError(text) from None


def _remove_empty(recording: Recording) -> None:
    """Remove a trial whose node was killed before the first sample."""
    shutil.rmtree(recording.folder)
    if not any(recording.trial.iterdir()):
        recording.trial.rmdir()


def _read_outcomes(series: Path, setup: Setup) -> list[Outcome]:
    """Return what became of each trial of the series that has ended."""
    outcomes = []
    for trial in trial_folders(series):
        error_file = Recording(trial).error_file
        if (trial / "summary.json").exists():
            outcomes.append(_read_summary(trial, setup))
        elif error_file.exists():
            outcomes.append(_failure(trial, error_file.read_text(encoding="utf-8").strip()))
    return outcomes


def _read_summary(trial: Path, setup: Setup) -> Outcome:
    """Return a trial's outcome, which is an error if its weights are not those of this game."""
    weights = {role.name: list(role.names) for role in setup.game.roles}
    try:
        summary = json.loads((trial / "summary.json").read_bytes())
        is_comparable = weights == {name: own["names"] for name, own in summary["players"].items()}
    except (ValueError, KeyError, TypeError):
        return _failure(trial, "its summary.json is damaged")
    if not is_comparable:
        return _failure(trial, "it is from a game with other players or weights")
    return Outcome(trial.name, trial, summary)


def _failure(trial: Path, error: str) -> Outcome:
    return Outcome(trial.name, trial, summary=None, error=error)
