"""Lists what a log holds, and drafts a game file for it."""

import json
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from bayesgame_ros.errors import InputError
from bayesgame_ros.numerics import NANOSECONDS
from bayesgame_ros.signals.bag_log import BagLog
from bayesgame_ros.signals.csv_log import CsvLog
from bayesgame_ros.signals.fields import numeric_fields
from bayesgame_ros.signals.logs import Log
from bayesgame_ros.signals.message_types import decoder

_INPUT = re.compile(r"torque|force|wrench|effort|cmd|command|input|(^|/)u\d*(_|$)", re.IGNORECASE)
_REFERENCE = re.compile(r"ref|goal|target|desired|setpoint|true|^r\d+$", re.IGNORECASE)


class Entry(NamedTuple):
    """A topic, or a numeric column."""

    name: str
    type: str
    messages: int
    rate: float
    fields: list[str]
    note: str = ""


class _Tally:
    def __init__(self) -> None:
        self.count, self._first, self._last = 0, 0, 0

    def add(self, time: int) -> None:
        self._first, self._last = self._first if self.count else time, time
        self.count += 1

    @property
    def rate(self) -> float:
        span = self._last - self._first
        return (self.count - 1) * NANOSECONDS / span if span > 0 else 0.0


def survey(log: Log) -> list[Entry]:
    return _topics(log) if isinstance(log, BagLog) else _columns(log)


def _topics(log: BagLog) -> list[Entry]:
    tallies, firsts = {name: _Tally() for name in log.topics}, dict[str, bytes]()
    for name, time, data in log.messages(log.topics):
        tallies[name].add(time)
        firsts.setdefault(name, data)
    entries = []
    for name, topic in sorted(log.topics.items()):
        fields, note = [], ""
        try:
            if name in firsts:
                fields = [path for path, _ in numeric_fields(decoder(topic)(firsts[name]))]
        except Exception as error:  # One odd topic must not hide the others.
            note = str(error) if isinstance(error, InputError) else "its messages cannot be decoded"
        fields = [field for field in fields if "covariance" not in field]
        entries.append(
            Entry(name, topic.type, tallies[name].count, tallies[name].rate, fields, note)
        )
    return entries


def _columns(log: CsvLog) -> list[Entry]:
    columns = [k for k, name in enumerate(log.columns) if name and k != log.time_column]
    tallies = [_Tally() for _ in columns]
    for time, readings in log.rows(columns, lenient=True):
        for tally, value in zip(tallies, () if isinstance(readings, str) else readings):
            if time is not None and math.isfinite(value):
                tally.add(time)
    return [
        Entry(log.columns[k], "number" if tally.count else "text", tally.count, tally.rate, [])
        for k, tally in zip(columns, tallies)
    ]


def starter_game(log: Log, entries: Sequence[Entry]) -> str:
    """A game file that loads and runs on this log, with its guesses marked for the user to mend."""
    bag = isinstance(log, BagLog)
    usable = [
        e for e in entries if (e.fields if bag else e.messages) and not _REFERENCE.search(e.name)
    ]
    usable = [entry for entry in usable if not entry.type.startswith("bayesgame_ros/")]
    if not usable or (len(usable) < 2 and len(usable[0].fields) < 2):
        raise InputError(
            "it has too few numeric signals for a game, which needs a state and an input"
        )
    inputs = [entry for entry in usable if _INPUT.search(entry.name)][:4]
    states = [entry for entry in usable if entry not in inputs][: 1 if bag else 4] or usable[:1]
    inputs = inputs or [states.pop() if len(states) > 1 else usable[-1]]

    def source(chosen: Sequence[Entry], most: int) -> str:
        if not bag:
            return (
                f"{{columns: {json.dumps([entry.name for entry in chosen], ensure_ascii=False)}}}"
            )
        first = chosen[0]
        fields = json.dumps(first.fields[:most])
        return f"{{topic: {first.name}, type: {first.type}, fields: {fields}}}"

    n = min(len(states[0].fields), 4) if bag else len(states)
    lines = [
        "# A starter: it runs, but the lines marked CHECK are guesses, and until the dynamics are",
        "# your system's, the results mean nothing. docs/game-file.md explains every key.",
        "version: 1\n\ndynamics:",
        f"  A: {[[-int(i == j) for j in range(n)] for i in range(n)]}   # CHECK\n\nplayers:",
    ]
    for i in range(len(inputs)):
        lines += [f"  player{i + 1}:", f"    B: {[[1]] * n}   # CHECK", "    prior:"]
        lines += ["      Q: {mean: 1, std: 10}   # CHECK: the size of cost that you expect"]
    lines += ["\nsignals:", f"  state: {source(states, n)}   # CHECK", "  inputs:"]
    lines += [f"    player{i + 1}: {source([e], 1)}   # CHECK" for i, e in enumerate(inputs)]
    lines += ["\n# The log holds:"]
    lines += [f"#   {entry.name!r} {' '.join(entry.fields[:24])}".rstrip() for entry in entries]
    return "\n".join(lines) + "\n"
