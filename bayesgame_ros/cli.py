"""The `bayesgame` command. Each subcommand imports what it needs, so that --help is instant."""

import io
import itertools
import os
import shlex
import sys
from contextlib import closing
from pathlib import Path
from typing import Any

import click

from bayesgame_ros import __version__
from bayesgame_ros.errors import InputError
from bayesgame_ros.support import progress
from bayesgame_ros.support.text import SPELL_OUT

_PATH = click.Path(path_type=Path, readable=False)
_CONFIG_HELP = "A game file, or the name of a shipped one."
_config = click.option("--config", required=True, metavar="FILE", help=_CONFIG_HELP)
_seed = click.option("--seed", default=0, type=click.IntRange(0, 2**31), help="Of the noise.")
_set = click.option(
    "--set", "overrides", multiple=True, metavar="KEY=VALUE", help="Change a key of the game file."
)


def _out(default: str) -> Any:
    return click.option("--out", type=_PATH, default=default, show_default=True, help="A folder.")


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="bayesgame")
@click.pass_context
def commands(context: click.Context) -> None:
    """Learn what each player in a shared-control game optimises, and forecast what comes next."""
    context.with_resource(progress.announcing(lambda text: print(text, file=sys.stderr)))


@commands.command()
@click.argument("logs", nargs=-1, required=True, type=_PATH)
@_config
@_out("out")
@click.option("--start", default=0.0, help="Seconds after the log's first sample.")
@click.option("--end", default=float("inf"), help="Seconds after the log's first sample.")
@_set
@click.option("--report/--no-report", default=True, help="Draw the report and the figure.")
@click.option("--bag", is_flag=True, help="Also write posteriors, habits and forecasts as a bag.")
@click.option("--forecasts", is_flag=True, help="Also write every forecast to forecasts.csv.")
@click.option("--resume", type=_PATH, help="Go on from this checkpoint.")
@click.option("--jobs", type=click.IntRange(1), help="Logs at a time; by default, one per core.")
def replay(
    logs: tuple[Path, ...],
    config: str,
    out: Path,
    overrides: tuple[str, ...],
    jobs: int | None,
    **rest: Any,
) -> None:
    """Estimate from tables or bags, without ROS. Results go to OUT/<log's stem>/."""
    from bayesgame_ros.config import load_game, preparation
    from bayesgame_ros.offline import batch, console
    from bayesgame_ros.offline.replay import ReplayOptions

    options = ReplayOptions(**rest)
    if not 0 <= options.start < options.end:
        raise InputError("--start must be 0 or more, and less than --end")
    setup = load_game(config, overrides)
    if options.forecasts and not setup.file.forecast.rate:
        raise InputError("--forecasts needs forecast.rate above 0; add --set forecast.rate=5")
    with preparation.beside_a_replay(setup), console.progress_bar("Replaying") as advance:
        outcomes = batch.replay_all(logs, setup, out, options, jobs or os.cpu_count() or 1, advance)
    if len(logs) > 1:
        console.print_comparison(setup, outcomes)
        batch.write_comparison(out / "comparison.csv", setup, outcomes)
        drawn = options.report and batch.draw_comparison(out / "comparison.png", setup, outcomes)
        print(
            f"Results are in {out}, and compared in {out / 'comparison.csv'}{' and .png' * drawn}"
        )
    elif outcomes[0].summary:
        console.print_summary(setup, outcomes[0].summary)
        print(f"Results are in {outcomes[0].folder}")
    if errors := [outcome.error for outcome in outcomes if outcome.error]:
        raise InputError("\n       ".join(errors))


@commands.command()
@click.argument("log", type=_PATH)
@click.option("--starter", type=_PATH, metavar="FILE", help="Write a first game file for the log.")
@click.option("--time-column", help="Of a table, if it is not found.")
@click.option("--time-unit", type=click.Choice(["auto", "s", "ms", "us", "ns"]), default="auto")
@click.option("--decimal", type=click.Choice(["auto", ".", ","]), default="auto", help="Its mark.")
@click.option("--encoding", help="Of a text file, if it is not found.")
@click.option("--types", type=_PATH, multiple=True, help="A folder with a bag's .msg files.")
def inspect(log: Path, starter: Path | None, time_column: str | None, **options: Any) -> None:
    """List a log's topics or columns, their numeric fields, their rates and their clocks."""
    from bayesgame_ros.io.logs import BagLog, open_log
    from bayesgame_ros.offline import console, survey

    if starter and starter.exists():
        raise InputError(f"{starter} exists already; remove it or choose another path")
    with open_log(log, time=time_column, **options) as opened:
        with console.progress_bar("Reading") as advance:
            entries = survey.survey(opened, advance)
        console.print_entries(entries, isinstance(opened, BagLog))
        for name, why in {}.items() if isinstance(opened, BagLog) else opened.unread.items():
            print(f"warning: {name} is left out: {why}.")
        for warning in opened.warnings:
            print(f"warning: {warning}")
        if starter:
            starter.write_text(survey.starter_game(opened, entries), encoding="utf-8")
            print(f"Wrote {starter}; read its lines marked CHECK.")


@commands.command()
@_config
@click.option("--out", type=_PATH, required=True, help="A .csv file, or a folder for a bag.")
@click.option(
    "--storage", type=click.Choice(["sqlite3", "mcap"]), default="sqlite3", help="Of a bag."
)
@_seed
@_set
def simulate(config: str, out: Path, storage: str, seed: int, overrides: tuple[str, ...]) -> None:
    """Write a log of the game's players acting on their true_cost and true_habits."""
    from bayesgame_ros.config import load_game
    from bayesgame_ros.io import writers
    from bayesgame_ros.io.messages.encoding import Encoder

    setup = load_game(config, overrides)
    samples = setup.simulate(seed)
    samples = itertools.chain([next(samples)], samples)  # Fails before a file is made.
    out.parent.mkdir(parents=True, exist_ok=True)
    if out.suffix.lower() == ".csv":
        writers.write_samples(out, setup.mapping, samples)
    else:
        encoder = Encoder(setup.mapping, setup.file.simulation.topic_rates, setup.file.view.frame)
        with closing(writers.BagWriter(out, encoder.topics, storage)) as bag:
            for message in encoder.messages(samples):
                bag.write(*message)
    residual = setup.simulated.truth.residual
    print(f"Wrote {out}. The equilibrium's relative HJB residual is {residual:.2g}.")


@commands.command()
@_out("out/paper")
def paper(out: Path) -> None:
    """Draw the paper's four figures, and print its ε."""
    from bayesgame_ros.offline.paper import reproduce

    paths, forecast = reproduce(out)
    support = 2 * len(forecast.times) * forecast.certified
    print(
        f"ε = {forecast.epsilon:.4f} for N = {forecast.rollouts}, d = {support}: with "
        f"{1 - forecast.beta:.0%} confidence, at most this share of paths leaves the envelope."
    )
    print("Wrote", *paths, sep="\n  ")


@commands.command()
@click.argument("game", default="lq")
@_out("out")
@_seed
@_set
@click.option(
    "--domain", type=click.IntRange(0, 232), help="The ROS domain; by default, a random one."
)
def demo(game: str, out: Path, seed: int, overrides: tuple[str, ...], domain: int | None) -> None:
    """Run a simulated robot and the estimator over DDS.

    GAME is lq, nonlinear, planar, person, arm, two_link, or a game file with a simulation.
    """
    from bayesgame_ros.config import load_game, preparation
    from bayesgame_ros.nodes.support.generate import ensure_messages
    from bayesgame_ros.offline import console
    from bayesgame_ros.offline.replay import ReplayOptions, replay

    setup = load_game(game, overrides)
    ensure_messages()
    setup.simulate()  # Refuses a game that cannot be simulated.
    preparation.prepare(setup)
    from bayesgame_ros.nodes.demo import keep_local, run_demo

    yours = os.environ.get("ROS_DOMAIN_ID")
    keep_local(domain)
    names = (f"demo_{Path(game).stem}" + f"_{k}" * (k > 1) for k in itertools.count(1))
    folder = next(out / name for name in names if not (out / name).exists())
    ours = os.environ["ROS_DOMAIN_ID"]
    print(f"A robot and an estimator are running in ROS domain {ours}, on this machine only.")
    if yours and domain is None:
        print(f"They are not in your ROS_DOMAIN_ID {yours}; --domain {yours} would join it.")
    with console.progress_bar("Learning") as advance:
        parameters: dict[str, object] = {"config": game, "overrides": ";".join(overrides)}
        players = run_demo(setup, parameters, seed, folder / "bag", advance)
    console.print_costs(setup, players, setup.truth.weights)
    replay(folder / "bag", setup, folder, ReplayOptions(truth=True))
    again = ["replay", str(folder / "bag"), "--config", game, "--out", str(out / "replay")]
    again += [word for override in overrides for word in ("--set", override)]
    print(f"Figure  {folder / 'posterior.png'}\nReport  {folder / 'report.html'}")
    print(f"Bag     {folder / 'bag'}\n\nReplay it with\n  {_own_name()} {shlex.join(again)}")


@commands.command()
@click.argument("log", type=_PATH)
@click.option("--config", metavar="FILE", help=f"For a table. {_CONFIG_HELP}")
@_set
@click.option(
    "--speed", default=1.0, type=click.FloatRange(0.001, 1e4), help="Relative to real time."
)
@click.option("--loop", is_flag=True, help="Start again at the end.")
@click.option("--wait/--no-wait", default=True, help="Wait for a subscriber first.")
def play(log: Path, config: str | None, overrides: tuple[str, ...], **options: Any) -> None:
    """Publish a bag or a table on ROS topics, with /clock."""
    from bayesgame_ros.config import load_game
    from bayesgame_ros.nodes.support.generate import ensure_messages

    ensure_messages()
    from bayesgame_ros.nodes.topics.playback import play_log

    play_log(log, load_game(config, overrides) if config else None, **options)


@commands.command()
def view() -> None:
    """Open the live view of a running estimator."""
    from bayesgame_ros.nodes.support.generate import ensure_messages

    ensure_messages()
    from bayesgame_ros.viz.qt.window import show_window

    show_window()


@commands.command()
@click.argument("games", nargs=-1)
def prepare(games: tuple[str, ...]) -> None:
    """Build the messages and compile ahead of time, so that later starts are quick."""
    from importlib.util import find_spec

    from bayesgame_ros.config import load_game, preparation
    from bayesgame_ros.nodes.support.generate import ensure_messages

    if find_spec("rclpy"):
        ensure_messages()
    for game in games or ["lq"]:
        preparation.prepare(load_game(game))


def _own_name() -> str:
    name = os.path.relpath(sys.argv[0])
    return "bayesgame" if name.startswith("..") or name.endswith(".py") else shlex.quote(name)


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=SPELL_OUT)
    try:
        commands(prog_name="bayesgame")
    except (InputError, OSError) as error:
        if isinstance(error, OSError):
            error.args = (f"{error.filename}: {error.strerror}; check the path",)
        print(f"error: {error.args[0]}", file=sys.stderr)
        sys.exit(2)


if __name__ == "__main__":
    main()
