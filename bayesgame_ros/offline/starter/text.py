"""Writes a starter as YAML, with comments that say what is known and what is guessed."""

import json
import textwrap
from collections.abc import Iterator, Sequence
from itertools import groupby

import numpy as np

from bayesgame_ros.io.bags.bag_log import BagLog
from bayesgame_ros.io.logs import Log
from bayesgame_ros.io.tables.table import TableOptions
from bayesgame_ros.numerics import Array
from bayesgame_ros.offline.starter import names
from bayesgame_ros.offline.starter.excerpt import Signal
from bayesgame_ros.offline.starter.plant import (
    ASSUMED,
    COLLINEAR,
    FITTED,
    POOR,
    ROUGH,
    UNRECORDED,
    Plant,
)
from bayesgame_ros.offline.starter.roles import Cast

_QUALITY = (
    "The fit explains {explained:.1%} of the motion in {seconds:.0f} s of the log, and its largest "
    "standard error is {error:.1%} of an entry."
)
_PROBE = (
    "record a trial in which a known probing signal is added to each input (docs/trials.md), and "
    "draft this file again."
)
_NO_FIT = "CHECK: A and B cannot be fitted from this log, and these numbers are placeholders:"
_VERDICTS = {
    FITTED: f"A and B are fitted. {_QUALITY} That holds if the log has every force.",
    ROUGH: f"CHECK: A and B are fitted, but may be far off. {_QUALITY} The rest is friction, or a "
    "force that the log lacks, such as a person's; that would hide in A and B. Compare them with "
    "your system's, or record every force.",
    ASSUMED: "CHECK: The log cannot tell the players' effects apart, since all follow the error. "
    f"A and B are fitted as if their inputs add up, in one unit and frame. {_QUALITY} If the "
    f"inputs do not add up, write in your system's A and B, or {_PROBE}",
    COLLINEAR: f"{_NO_FIT} its inputs do not vary enough apart from the state. Write in your "
    f"system's, or {_PROBE}",
    POOR: f"{_NO_FIT} a linear model explains only {{explained:.0%}} of the motion. Write in your "
    "system's, as formulas if it is not linear, and record every force that acts on it.",
    UNRECORDED: f"{_NO_FIT} it holds no input. Write in your system's; the person's input is then "
    "rebuilt from them. To have them fitted, record the forces too.",
}


def write_game(log: Log, plant: Plant) -> str:
    cast = plant.cast
    states = names.identifiers([state.field for state in cast.states])
    players = names.identifiers([_owner(inputs[0], cast) for inputs in cast.players], states)
    extras = names.identifiers([each.name for each in cast.disturbances], [*states, *players])
    columns = np.cumsum([len(inputs) for inputs in cast.players] + [1] * len(extras))
    matrices = np.split(plant.b, columns[:-1], axis=1)
    lines = [
        "# A starter, drafted from a log. Read the lines marked CHECK before you trust a result.",
        "# docs/game-file.md explains every key.",
        "version: 1\n\nstates:",
        *(
            f"  - {{name: {_quoted(name)}{', angle: true' * (state.is_angle and state.measured)}}}"
            for name, state in zip(states, cast.states)
        ),
        "",
        *(
            f"# {line}"
            for line in textwrap.wrap(_VERDICTS[plant.verdict].format(**plant._asdict()), 96)
        ),
        f"dynamics:\n  A: {_numbers(plant.a)}\n  acts_on: state",
        *["  guessed: true   # Every result carries a warning until you remove this."]
        * (plant.verdict != FITTED),
        *["\ndisturbances:   # CHECK: inputs that no player chooses"] * bool(extras),
        *(
            f"  {_quoted(n)}: {{B: {_numbers(b)}}}"
            for n, b in zip(extras, matrices[len(players) :])
        ),
        "\nplayers:",
        *(line for each in zip(players, cast.players, matrices) for line in _player(cast, *each)),
        "\nsignals:   # CHECK: that each is what it is taken for",
        *_signals(log, cast, states, players, extras),
    ]
    return "\n".join(lines) + "\n"


def _owner(signal: Signal, cast: Cast) -> str:
    """What a player is named after: its topic, unless that also has other roles."""
    others = [*cast.states, *(inputs[0] for inputs in cast.players if inputs[0] is not signal)]
    if signal.topic and all(other.topic != signal.topic for other in others):
        return signal.topic
    vector = any(
        (len(inputs) > 1 or not signal.measured) and inputs[0] is signal for inputs in cast.players
    )
    return names.stem(signal.field).removesuffix("_f").rstrip("_") if vector else signal.field


def _player(cast: Cast, name: str, inputs: Sequence[Signal], b: Array) -> Iterator[str]:
    """Bryson's rule: each error is expected to cost as much as the input does."""
    errors = [
        state.means - (goal.means if goal else 0)
        for state, goal in zip(cast.states, cast.references)
    ]
    effort = np.mean([_mean_square(each.means) for each in inputs])
    weights = effort / np.array([_mean_square(error) for error in errors])
    yield f"  {_quoted(name)}:\n    B: {_numbers(b)}\n    prior:"
    yield f"      Q: {{mean: {_numbers(weights, 2)}, std: {_numbers(5 * weights, 2)}}}"
    if len(inputs) > 1:
        yield "      R: {mean: 1, std: 0.01}   # CHECK: that all of its inputs cost alike"


def _signals(
    log: Log, cast: Cast, states: list[str], players: list[str], extras: list[str]
) -> Iterator[str]:
    yield f"  state: {_source([state for state in cast.states if state.measured])}"
    measured = {name: inputs for name, inputs in zip(players, cast.players) if inputs[0].measured}
    hidden = [name for name, state in zip(states, cast.states) if not state.measured]
    if hidden := hidden + [name for name in players if name not in measured]:
        yield f"  unmeasured: {_quoted(hidden)}   # The log has no signal for these."
    if any(cast.references):
        yield "  reference:"
        pairs = groupby(zip(states, cast.references), lambda pair: pair[1] and pair[1].topic)
        for topic, group in pairs:
            own, goals = zip(*group)
            if topic is not None:
                yield f"    - {_source(goals)}"
                continue
            wanted = [f"reference_{name}" for name in own]
            absent = (
                f"topic: {wanted[0]}, " * isinstance(log, BagLog) + f"columns: {_quoted(wanted)}"
            )
            yield f"    # CHECK: the log has none for {', '.join(own)}, so it is taken to be zero."
            yield f"    - {{{absent}, optional: true}}"
    yield from ["  inputs:"] * bool(measured)
    yield from (f"    {_quoted(n)}: {_source(inputs)}" for n, inputs in measured.items())
    yield from ["  disturbances:"] * bool(extras)
    yield from (
        f"    {_quoted(n)}: {_source([each])}" for n, each in zip(extras, cast.disturbances)
    )
    if isinstance(log, BagLog):
        yield from [f"  types: {_quoted([str(p.absolute()) for p in log.types])}"] * bool(log.types)
    elif given := log.options._asdict().items() - TableOptions()._asdict().items():
        yield f"  csv: {_quoted(dict(sorted(given)))}"


def _source(signals: Sequence[Signal]) -> str:
    parts = []
    for (topic, kind), group in groupby(signals, lambda signal: (signal.topic, signal.type)):
        fields = _quoted([signal.field for signal in group])
        own = f"topic: {_quoted(topic)}, type: {_quoted(kind)}, fields" if topic else "columns"
        parts.append(f"{{{own}: {fields}}}")
    return parts[0] if len(parts) == 1 else f"[{', '.join(parts)}]"


def _quoted(value: object) -> str:
    plain = isinstance(value, str) and value.replace("/", "_").isidentifier()
    special = str(value).lower() in ("true", "false", "null", "yes", "no", "on", "off")
    return str(value) if plain and not special else json.dumps(value, ensure_ascii=False)


def _numbers(values: Array, digits: int = 4) -> str:
    if values.ndim > 1:
        return f"[{', '.join(_numbers(row, digits) for row in values)}]"
    rounded = (float(f"{value:.{digits}g}") + 0 for value in values)
    return f"[{', '.join(f'{value:g}' for value in rounded)}]"


def _mean_square(values: Array) -> float:
    seen = values[np.isfinite(values)]
    return float(seen @ seen / len(seen)) if seen.any() else 1.0
