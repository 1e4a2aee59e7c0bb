"""Replays several logs side by side, and writes their comparison."""

import multiprocessing
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ProcessPoolExecutor, as_completed
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from threadpoolctl import threadpool_limits

from bayesgame_ros.config import Setup
from bayesgame_ros.errors import InputError
from bayesgame_ros.io.writers import CsvWriter
from bayesgame_ros.offline.replay import OUTPUTS, ReplayOptions, replay

OnProgress = Callable[[float], None]
"""It is called with the share of the work that is done."""

_COMPARISON_COLUMNS = ("log", "player", "weight", "mean", "std", "samples", "warnings")
_COMPARISON_DPI = 130


class Outcome(NamedTuple):
    """What became of one log."""

    folder: Path
    summary: dict[str, Any] | None
    """The contents of summary.json, or None if the replay failed."""
    error: str = ""


class _Task(NamedTuple):
    """One replay that is to be made."""

    log: Path
    folder: Path
    options: ReplayOptions


def replay_all(
    logs: Sequence[Path],
    setup: Setup,
    out: Path,
    options: ReplayOptions,
    jobs: int,
    on_progress: OnProgress,
) -> list[Outcome]:
    """Return one outcome for each log, in their order. A bad log does not stop the others."""
    tasks = [
        _Task(log=log, folder=folder, options=options)
        for log, folder in zip(logs, output_folders(logs, out))
    ]
    processes = min(jobs, len(tasks))
    if processes == 1:
        return _replay_in_turn(setup, tasks, on_progress)
    return _replay_in_parallel(setup, tasks, processes, on_progress)


def output_folders(logs: Sequence[Path], out: Path) -> list[Path]:
    """Return out/<stem> for each log, or out/<stem>_2 and so on where that cannot be used.

    A folder cannot be used if an earlier log has it, or if the results would overwrite a log. A
    numbered one also yields to a log that has this very name.
    """
    resolved_logs = [log.resolve() for log in logs]
    stems = [(log.name if log.is_dir() else log.stem) or "log" for log in resolved_logs]
    folders: list[Path] = []
    for log, resolved_stem in zip(logs, stems):
        stem = log.stem if log.is_file() else resolved_stem  # A link goes by its own name.
        folder = out / stem
        number = 1
        while (
            folder in folders
            or _would_overwrite(folder, resolved_logs)
            or (number > 1 and folder.name in stems)
        ):
            number += 1
            folder = out / f"{stem}_{number}"
        folders.append(folder)
    return folders


def write_comparison(path: Path, setup: Setup, outcomes: Sequence[Outcome]) -> None:
    """Write a CSV file with a row for each cost weight of each player in each log."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = CsvWriter(file)
        writer.write(_COMPARISON_COLUMNS)
        for outcome in outcomes:
            for row in _comparison_rows(setup, outcome):
                writer.write(row.get(column, "") for column in _COMPARISON_COLUMNS)


def draw_comparison(path: Path, setup: Setup, outcomes: Sequence[Outcome]) -> bool:
    """Save the figure that compares the logs. Return False if none of them gave a result."""
    from bayesgame_ros.viz.report import comparison  # Matplotlib is slow to import.

    summaries = {each.folder.name: each.summary for each in outcomes if each.summary}
    if not summaries:
        return False
    comparison.comparison_figure(setup, summaries).savefig(path, dpi=_COMPARISON_DPI)
    return True


def _would_overwrite(folder: Path, resolved_logs: Sequence[Path]) -> bool:
    """Return whether a log is this folder, or is or lies in something that a replay puts there."""
    folder = folder.resolve()
    outputs = [folder / name for name in OUTPUTS]
    return any(
        log == folder or any(log.is_relative_to(output) for output in outputs)
        for log in resolved_logs
    )


def _replay_in_turn(setup: Setup, tasks: Sequence[_Task], on_progress: OnProgress) -> list[Outcome]:
    def report(finished: int, share_of_next: float) -> None:
        on_progress((finished + share_of_next) / len(tasks))

    return [_replay_one(setup, task, partial(report, order)) for order, task in enumerate(tasks)]


def _replay_in_parallel(
    setup: Setup, tasks: Sequence[_Task], processes: int, on_progress: OnProgress
) -> list[Outcome]:
    setup.engine(print)  # Compiles here, where the wait is shown.
    description = setup.to_json()
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(processes, mp_context=context) as pool:
        futures = [pool.submit(_replay_in_worker, description, task) for task in tasks]
        try:
            for finished, _ in enumerate(as_completed(futures), start=1):
                on_progress(finished / len(tasks))
        finally:
            pool.shutdown(cancel_futures=True)  # After Ctrl-C, no further log is begun.
    return [_outcome_of(future, task) for future, task in zip(futures, tasks)]


def _outcome_of(future: Future[Outcome], task: _Task) -> Outcome:
    """Return a worker's outcome, or a failure if the worker has crashed."""
    exception = future.exception()
    if exception:
        return Outcome(folder=task.folder, summary=None, error=f"{task.log}: {exception!r}")
    return future.result()


def _replay_in_worker(description: str, task: _Task) -> Outcome:
    """Replay in another process, to which the game comes as JSON."""
    try:
        setup = Setup.from_json(description)
    except InputError as error:
        return Outcome(folder=task.folder, summary=None, error=str(error))
    return _replay_one(setup, task, on_progress=lambda share: None)


def _replay_one(setup: Setup, task: _Task, on_progress: OnProgress) -> Outcome:
    try:
        with threadpool_limits(1):  # The cores are shared out among the logs.
            summary = replay(task.log, setup, task.folder, task.options, on_progress)
    except InputError as error:
        return Outcome(folder=task.folder, summary=None, error=str(error))
    return Outcome(folder=task.folder, summary=summary)


def _comparison_rows(setup: Setup, outcome: Outcome) -> Iterator[dict[str, object]]:
    """Yield the cells of each row by their column. A failed log has one row, with its error."""
    log = outcome.folder.name
    if outcome.summary is None:
        yield {"log": log, "samples": 0, "warnings": outcome.error}
        return
    for role in setup.game.roles:
        player = outcome.summary["players"][role.name]
        for weight in range(role.size)[role.cost]:
            yield {
                "log": log,
                "player": role.name,
                "weight": player["names"][weight],
                "mean": player["mean"][weight],
                "std": player["std"][weight],
                "samples": outcome.summary["samples"]["used"],
                "warnings": " ".join(player["warnings"]),
            }
