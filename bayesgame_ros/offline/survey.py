"""Lists what a log holds, from all of its messages."""

import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

from bayesgame_ros.errors import InputError
from bayesgame_ros.io.bags.bag_log import BagLog
from bayesgame_ros.io.logs import Log
from bayesgame_ros.io.messages.fields import header_stamp
from bayesgame_ros.io.messages.paths import empty_arrays, numeric_fields
from bayesgame_ros.numerics import NANOSECONDS

_MOST_FIELDS = 4096  # Of one topic.
_APART, _FEWEST = 0.01, 10  # Seconds between two topics' clocks, and messages to judge one by.
_TRANSPORT = 0.5  # No message is longer on its way.


class Entry(NamedTuple):
    """A topic, or a column."""

    name: str
    type: str
    messages: int
    rate: float
    fields: list[str]
    note: str = ""
    flags: Mapping[str, str] = MappingProxyType({})
    """What is odd about a field, such as "constant 0". A column's own is under its name."""
    lag: float | None = None
    """The least time from a stamp to its arrival in seconds, if there are stamps."""


class Reading(NamedTuple):
    source: str
    """The topic, or "" for a table."""
    stamp: int
    arrival: int
    values: Iterable[tuple[str, float]]


class _Tally:
    def __init__(self) -> None:
        self.count = self.broken = self._first = self._last = 0
        self.low, self.high, self.lag = math.inf, -math.inf, math.inf

    def add(self, stamp: int, arrival: int, value: float = 0.0) -> None:
        if not math.isfinite(value):
            self.broken += 1
            return
        self._first, self._last = self._first if self.count else arrival, arrival
        self.count += 1
        if not self.low <= value <= self.high:
            self.low, self.high = min(self.low, value), max(self.high, value)
        if stamp and arrival - stamp < self.lag:
            self.lag = arrival - stamp

    @property
    def rate(self) -> float:
        span = self._last - self._first
        return (self.count - 1) * NANOSECONDS / span if span > 0 else 0.0

    @property
    def seconds_of_lag(self) -> float | None:
        return self.lag / NANOSECONDS if self.lag < math.inf else None

    def flag(self, sparse: bool = False) -> str:
        """`sparse` says that a NaN may be just an empty cell."""
        if not self.count:
            return "always NaN"
        flags = [f"constant {self.low:g}"] * (self.low == self.high)
        return ", ".join(flags + [f"{self.broken} NaN"] * (self.broken > 0 and not sparse))


def survey(log: Log, on_progress: Callable[[float], None] = lambda share: None) -> list[Entry]:
    wholes, fields, notes = dict[str, _Tally](), dict[str, dict[str, _Tally]](), dict[str, str]()
    for count, (source, stamp, arrival, values) in enumerate(readings(log, None, notes)):
        if source not in wholes:
            wholes[source], fields[source] = _Tally(), {}
        wholes[source].add(stamp, arrival)
        tallies = fields[source]
        for field, value in values:
            if field not in tallies and len(tallies) < _MOST_FIELDS:
                tallies[field] = _Tally()
            if tally := tallies.get(field):
                tally.add(stamp, arrival, value)
        if count % 1024 == 0:
            on_progress(log.progress)
    if not isinstance(log, BagLog):
        stamped = log.path.is_dir()
        return [_column(name, tally, stamped) for name, tally in fields.get("", {}).items()]
    return [
        _topic(name, topic.type, wholes.get(name, _Tally()), fields.get(name, {}), notes)
        for name, topic in sorted(log.topics.items())
    ]


def readings(log: Log, wanted: Collection[str] | None, notes: dict[str, str]) -> Iterator[Reading]:
    """Of these topics or columns, or of all. `notes` receives why a topic cannot be read."""
    if isinstance(log, BagLog):
        yield from _messages(log, log.topics if wanted is None else wanted, notes)
        return
    for table in log.tables:
        named = {k: log.name(table, k) for k in table.signals}
        named = {k: name for k, name in named.items() if wanted is None or name in wanted}
        for stamp, arrival, values in table.rows(list(named), lenient=True) if named else ():
            if arrival is not None and not isinstance(values, str):
                yield Reading("", stamp or 0, arrival, zip(named.values(), values))


def clock_warnings(entries: Sequence[Entry]) -> list[str]:
    """Of each clock that stands apart from the recorder's, or from that of the nearest topic."""
    lags = {e.name: e.lag for e in entries if e.lag is not None and e.messages >= _FEWEST}
    if not lags:
        return []
    usual = min(lags, key=lambda name: abs(lags[name]))
    if odd := [name for name, lag in lags.items() if abs(lag - lags[usual]) > _APART]:
        told = "; ".join(
            f"{name} is stamped {describe_lag(lags[name])}" for name in [*odd[:8], usual]
        )
        return [
            f"The clocks differ: {told}. If that is transport, all is well; if not, set time_shift "
            "or time_base for that source under signals."
        ]
    text = f"The stamps and the recorder's clock differ: {usual} is stamped "
    return [f"{text}{describe_lag(lags[usual])}."] * (not -_APART < lags[usual] < _TRANSPORT)


def describe_lag(lag: float) -> str:
    size = f"{abs(lag) * 1e3:.1f} ms" if abs(lag) < 1 else f"{abs(lag):,.1f} s"
    return f"{size} {'before' if lag >= 0 else 'after'} arrival"


def starter_game(log: Log, entries: Sequence[Entry]) -> str:
    """A game file that loads and runs on this log, with its guesses marked for the user to mend."""
    from bayesgame_ros.offline.starter import draft  # It builds on this module.

    return draft(log, entries)


def _messages(log: BagLog, topics: Collection[str], notes: dict[str, str]) -> Iterator[Reading]:
    decoders: dict[str, Callable[[bytes], Any]] = {}
    for name, arrival, data in log.messages(topics):
        first, message = name not in decoders and name not in notes, None
        try:
            if first:
                decoders[name] = log.decoder(log.topics[name])
            message = decoders[name](data) if name in decoders else None
        except Exception as error:  # One odd topic must not hide the others.
            known = isinstance(error, InputError)
            notes[name] = str(error) if known else "it has messages that cannot be decoded"
        values = list(numeric_fields(message))
        values += [(f"{array}[]", math.nan) for array in (empty_arrays(message) if first else ())]
        stamp = header_stamp(message) or header_stamp([*getattr(message, "transforms", ()), 0][0])
        yield Reading(name, stamp, arrival, values)


def _topic(
    name: str, kind: str, whole: _Tally, tallies: Mapping[str, _Tally], notes: Mapping[str, str]
) -> Entry:
    fields = [field for field in tallies if not field.endswith("[]")]
    flags = {field: flag for field in fields if (flag := tallies[field].flag())}
    for array in (field[:-2] for field in tallies if field.endswith("[]")):
        if not any(field.startswith(f"{array}[") for field in fields):
            flags[array] = "empty"
    note = notes.get(name, "")
    return Entry(name, kind, whole.count, whole.rate, fields, note, flags, whole.seconds_of_lag)


def _column(name: str, tally: _Tally, stamped: bool) -> Entry:
    flag = tally.flag(sparse=True) if tally.count else "always text, empty or NaN"
    kind, flags = "number" if tally.count else "text", {name: flag} if flag else {}
    lag = tally.seconds_of_lag if stamped and tally.lag else None
    return Entry(name, kind, tally.count, tally.rate, [], "", flags, lag)
