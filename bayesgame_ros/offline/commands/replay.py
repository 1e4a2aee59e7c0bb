"""`bayesgame replay`: estimates from logs, and prints or compares the results."""

from collections.abc import Sequence
from pathlib import Path

from bayesgame_ros.config import Setup, load_game, preparation
from bayesgame_ros.errors import InputError
from bayesgame_ros.offline import batch, console
from bayesgame_ros.offline.replay import ReplayOptions
from bayesgame_ros.support.cores import usable_cores

_ERROR_SEPARATOR = "\n" + " " * len("error: ")
"""It puts the errors of several logs below each other."""


def run(
    logs: Sequence[Path],
    config: str,
    overrides: Sequence[str],
    out: Path,
    options: ReplayOptions,
    jobs: int | None,
) -> None:
    """Replay all logs and show the results. Only then raise the errors of those that failed."""
    if not 0 <= options.start < options.end:
        raise InputError("--start must be 0 or more, and less than --end")
    setup = load_game(config, overrides)
    if options.forecasts and not setup.file.forecast.rate:
        raise InputError("--forecasts needs forecast.rate above 0; add --set forecast.rate=5")

    jobs = jobs or usable_cores()
    with preparation.beside_a_replay(setup), console.progress_bar("Replaying") as on_progress:
        outcomes = batch.replay_all(logs, setup, out, options, jobs, on_progress)

    if len(outcomes) > 1:
        _compare(setup, outcomes, out, with_figure=options.report)
    elif outcomes[0].summary:
        console.print_summary(setup, outcomes[0].summary)
        print(f"Results are in {outcomes[0].folder}")

    errors = [outcome.error for outcome in outcomes if outcome.error]
    if errors:
        raise InputError(_ERROR_SEPARATOR.join(errors))


def _compare(setup: Setup, outcomes: Sequence[batch.Outcome], out: Path, with_figure: bool) -> None:
    """Print the comparison of the logs, and write it as a table and perhaps as a figure."""
    console.print_comparison(setup, outcomes)
    table_path = out / "comparison.csv"
    batch.write_comparison(table_path, setup, outcomes)
    written = str(table_path)
    if with_figure and batch.draw_comparison(out / "comparison.png", setup, outcomes):
        written += " and .png"
    print(f"Results are in {out}, and compared in {written}")
