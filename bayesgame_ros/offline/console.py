"""What the commands print. Text from users' files is never read as markup."""

import os
import re
import textwrap
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import groupby
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import Progress
from rich.table import Table

from bayesgame_ros.config import Setup
from bayesgame_ros.config.wording import list_habits, plus_minus
from bayesgame_ros.game.model import Role
from bayesgame_ros.io.messages.paths import LISTED
from bayesgame_ros.numerics import Array
from bayesgame_ros.offline.batch import Outcome
from bayesgame_ros.offline.survey import Entry, clock_warnings, describe_lag

_SPELLED = 16  # Entries of an array that are each named.


@contextmanager
def progress_bar(title: str) -> Iterator[Callable[[float], None]]:
    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as progress:
        task = progress.add_task(title, total=1)
        yield lambda share: progress.update(task, completed=share)


def print_costs(
    setup: Setup, players: Mapping[str, Mapping[str, Any]], truth: Sequence[Array] | None = None
) -> None:
    """`players` holds each one's mean, std, habits and warnings, as a summary does."""
    table = _table("player", "weight", "estimate ± 2σ", *["truth"] * bool(truth))
    for i, role in enumerate(setup.game.roles):
        for k in range(role.size)[role.cost]:
            exact = [f"{truth[i][k]:.4g}"] if truth else []
            name = role.name if k == role.cost.start else ""
            table.add_row(name, role.names[k], _estimate(players[role.name], k), *exact)
    _print(table)
    for role in setup.game.roles:
        if habits := _habits(setup, role, players[role.name], bool(truth)):
            print(f"{role.name}: {habits}")
    for sentence in dict.fromkeys(s for player in players.values() for s in player["warnings"]):
        print(f"warning: {sentence}")


def print_summary(setup: Setup, summary: Mapping[str, Any]) -> None:
    print_costs(setup, summary["players"])
    for sentence in summary["warnings"]:
        if not any(sentence in player["warnings"] for player in summary["players"].values()):
            print(f"warning: {sentence}")
    print("{used} samples used, {dropped} dropped.".format(**summary["samples"]))
    if (forecast := summary["forecast"]) and forecast["scored"]:
        print(
            f"{forecast['realised_coverage']:.1%} of {forecast['scored']} forecasts stayed inside "
            f"their envelope (ε = {forecast['epsilon']:.3g})."
        )
    if forecast and forecast["calibration"]["text"]:
        print(forecast["calibration"]["text"])


def print_comparison(setup: Setup, outcomes: Sequence[Outcome]) -> None:
    roles = setup.game.roles
    names = list(dict.fromkeys(name for role in roles for name in role.names[role.cost]))[:8]
    table = _table("log", "player", *names, "habits", "warnings")
    for folder, summary, _ in outcomes:
        if summary is None:
            table.add_row(folder.name, "failed")
            continue
        for role in roles:
            player = summary["players"][role.name]
            cells = [
                _estimate(player, role.names.index(n)) if n in role.names else "" for n in names
            ]
            count = len(player["warnings"]) + len(summary["warnings"])
            table.add_row(folder.name, role.name, *cells, _habits(setup, role, player), str(count))
    _print(table)


def print_entries(entries: Sequence[Entry], bag: bool) -> None:
    table = _table(
        "topic" if bag else "column", "type", "count", "rate (Hz)", "stamps" if bag else ""
    )
    for entry in entries:
        stamps = "none" if entry.lag is None else describe_lag(entry.lag)
        last = stamps if bag else entry.flags.get(entry.name, "")
        table.add_row(entry.name, entry.type, str(entry.messages), f"{entry.rate:.1f}", last)
    _print(table)
    for entry in entries if bag else ():
        by_flag: dict[str, list[str]] = {}
        for field in dict.fromkeys([*entry.fields, *entry.flags]):
            by_flag.setdefault(entry.flags.get(field, "varying"), []).append(field)
        lines = [f"{flag}: {' '.join(_in_ranges(fields))}" for flag, fields in by_flag.items()]
        if lines := [*filter(None, [entry.note]), *lines]:
            print(entry.name, *(_indented(line) for line in lines), sep="\n")
    for sentence in clock_warnings(entries):
        print(f"warning: {sentence}")


def _in_ranges(fields: Sequence[str]) -> Iterator[str]:
    """Long runs of one array's entries are written as data[0..99]."""
    for array, group in groupby(fields, lambda field: re.sub(r"\[\d+\]$", "", field)):
        own = list(group)
        places = [int(field[len(array) + 1 : -1]) for field in own if field != array]
        if len(own) > _SPELLED and places == list(range(places[0], places[-1] + 1)):
            own = [f"{array}[{places[0]}..{places[-1]}]" + "..." * (places[-1] == LISTED - 1)]
        yield from own


def _indented(line: str) -> str:
    return textwrap.fill(
        line,
        100,
        initial_indent="  ",
        subsequent_indent="    ",
        break_long_words=False,
        break_on_hyphens=False,
    )


def _estimate(player: Mapping[str, Any], k: int) -> str:
    return " ± ".join(plus_minus(player["mean"][k], 2 * player["std"][k]))


def _habits(setup: Setup, role: Role, player: Mapping[str, Any], truth: bool = False) -> str:
    return ", ".join(
        f"{habit.name} {habit.figure}"
        + f" (truth {habit.truth})" * (truth and habit.spread != "given")
        for habit in list_habits(setup, role, player["habits"], truth)
    )


def _table(*headers: str) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for header in headers:
        table.add_column(header, overflow="fold")
    return table


def _print(table: Table) -> None:
    width = None if os.isatty(1) else 200
    Console(markup=False, highlight=False, emoji=False, width=width).print(table)
