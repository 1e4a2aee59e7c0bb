"""Replays many logs side by side, and compares them."""

import multiprocessing
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path
from typing import Any, NamedTuple

from threadpoolctl import threadpool_limits

from bayesgame_ros.config import Setup
from bayesgame_ros.errors import InputError
from bayesgame_ros.io.writers import CsvWriter
from bayesgame_ros.offline.replay import OUTPUTS, ReplayOptions, replay


class Outcome(NamedTuple):
    folder: Path
    summary: dict[str, Any] | None
    error: str = ""


def output_folders(logs: Sequence[Path], out: Path) -> list[Path]:
    """out/<stem>, or out/<stem>_2 and so on where that is taken or would write into a log."""
    inputs = [log.resolve() for log in logs]
    stems = [(log.name if log.is_dir() else log.stem) or "log" for log in inputs]
    folders: list[Path] = []

    def unsafe(folder: Path) -> bool:
        written = [folder.resolve(), *(folder.resolve() / name for name in OUTPUTS)]
        return any(log in written or written[-1] in log.parents for log in inputs)

    for log, stem in zip(logs, stems):
        stem = log.stem if log.is_file() else stem  # A link goes by its own name.
        folder, number = out / stem, 1
        while folder in folders or unsafe(folder) or (number > 1 and folder.name in stems):
            number += 1
            folder = out / f"{stem}_{number}"
        folders.append(folder)
    return folders


def replay_all(
    logs: Sequence[Path],
    setup: Setup,
    out: Path,
    options: ReplayOptions,
    jobs: int,
    on_progress: Callable[[float], None],
) -> list[Outcome]:
    """One outcome per log, in their order. A bad log does not stop the others."""
    tasks = list(zip(logs, output_folders(logs, out)))
    if min(jobs, len(logs)) == 1:
        return [
            _attempt(setup, *task, options, lambda share, k=k: on_progress((k + share) / len(logs)))
            for k, task in enumerate(tasks)
        ]
    setup.engine(print)  # Compiles here, where the wait is shown.
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(min(jobs, len(logs)), mp_context=context) as pool:
        futures = [pool.submit(_attempt, setup.to_json(), *task, options) for task in tasks]
        try:
            for done, _ in enumerate(as_completed(futures), 1):
                on_progress(done / len(logs))
        finally:
            pool.shutdown(cancel_futures=True)
    return [
        Outcome(folder, None, f"{log}: {job.exception()!r}") if job.exception() else job.result()
        for job, (log, folder) in zip(futures, tasks)
    ]


def write_comparison(path: Path, setup: Setup, outcomes: Sequence[Outcome]) -> None:
    """A row for each cost weight of each player in each log."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = CsvWriter(file)
        writer.write(["log", "player", "weight", "mean", "std", "samples", "warnings"])
        for folder, summary, error in outcomes:
            if summary is None:
                writer.write([folder.name, "", "", "", "", 0, error])
                continue
            for role in setup.game.roles:
                player = summary["players"][role.name]
                notes = summary["samples"]["used"], " ".join(player["warnings"])
                for row in zip(*(player[key][role.cost] for key in ("names", "mean", "std"))):
                    writer.write([folder.name, role.name, *row, *notes])


def draw_comparison(path: Path, setup: Setup, outcomes: Sequence[Outcome]) -> bool:
    """False if no log gave a result."""
    from bayesgame_ros.viz.report.comparison import (
        comparison_figure,  # Matplotlib is slow to import.
    )

    if summaries := {folder.name: summary for folder, summary, _ in outcomes if summary}:
        comparison_figure(setup, summaries).savefig(path, dpi=130)
    return bool(summaries)


def _attempt(
    setup: Setup | str,
    log: Path,
    folder: Path,
    options: ReplayOptions,
    on_progress: Callable[..., None] = lambda share: None,
) -> Outcome:
    try:
        setup = Setup.from_json(setup) if isinstance(setup, str) else setup
        with threadpool_limits(1):
            return Outcome(folder, replay(log, setup, folder, options, on_progress))
    except InputError as error:
        return Outcome(folder, None, str(error))
