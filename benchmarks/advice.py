"""Whether advice is true: inject faults into a rig, apply the findings' settings, and replay."""

import json
import math
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bayesgame_ros.config import load_game
from bayesgame_ros.offline.replay import ReplayOptions, replay
from benchmarks import rigs
from benchmarks.rigs import Flaw, Rig, Signals
from benchmarks.tables import header, row

_Change = Callable[[Rig, Signals, float], Signals]
"""It returns the signals that a fault of this size alters."""


class Fault(NamedTuple):
    """One kind of fault, and the finding that should name it."""

    code: str
    sizes: tuple[float, float] = (1, 1)
    """The range from which its size is drawn."""
    flaw: str = ""
    """The field of `Flaw` that takes the size, if the fault is the plant's."""
    before_sampling: _Change | None = None
    after_sampling: _Change | None = None


def _filtered(*names: str, interval: float = rigs.STEP) -> _Change:
    return lambda rig, signals, size: {
        name: rigs.low_pass(signals[name], size, interval) for name in names
    }


def _scaled(*names: str) -> _Change:
    return lambda rig, signals, size: {name: size * signals[name] for name in names}


def _wrapped(rig: Rig, signals: Signals, size: float) -> Signals:
    return {name: signals[name] % math.tau for name in ("angle", "reference_angle")}


def _with_tool(rig: Rig, signals: Signals, size: float) -> Signals:
    return {"human": signals["human"] + size * rig.force * np.sin(signals["angle"] + 0.5)}


def _with_offset(rig: Rig, signals: Signals, size: float) -> Signals:
    return {"human": signals["human"] + size * rig.force}


def _shifted(rig: Rig, signals: Signals, size: float) -> Signals:
    return {"human": np.roll(signals["human"], round(size / rigs.STEP), axis=0)}


_ANGLES = ("angle", "reference_angle")
_RATES = ("rate", "reference_rate")
_DEGREES = (math.degrees(1), math.degrees(1))

FAULTS = {
    "rate filtered": Fault("signal_filtered", (0.01, 0.06), before_sampling=_filtered("rate")),
    "force filtered": Fault("signal_filtered", (0.03, 0.08), before_sampling=_filtered("human")),
    "both filtered": Fault(
        "signal_filtered", (0.012, 0.05), before_sampling=_filtered("rate", "human", "robot")
    ),
    "driver filters": Fault(
        "signal_filtered", (0.012, 0.05), after_sampling=_filtered("rate", "human", interval=0.01)
    ),
    "force early": Fault("time_shifted", (-0.08, -0.03), before_sampling=_shifted),
    "force late": Fault("time_shifted", (0.04, 0.1), before_sampling=_shifted),
    "tool": Fault("tool_weight", (2, 10), before_sampling=_with_tool),
    "offset": Fault("input_offset", (1, 5), before_sampling=_with_offset),
    "wraps": Fault("angle_wraps", after_sampling=_wrapped),
    "degrees": Fault("unit_degrees", _DEGREES, after_sampling=_scaled(*_ANGLES)),
    "all degrees": Fault("unit_degrees", _DEGREES, after_sampling=_scaled(*_ANGLES, *_RATES)),
    "goal in degrees": Fault("unit_degrees", _DEGREES, after_sampling=_scaled("reference_angle")),
    "force reversed": Fault("sign_reversed", (-1, -1), after_sampling=_scaled("human")),
    "state reversed": Fault("sign_reversed", (-1, -1), after_sampling=_scaled(*_ANGLES, *_RATES)),
    "motor scaled": Fault("scale_wrong", (1.5, 4), after_sampling=_scaled("robot")),
    "friction": Fault("dry_friction", (1, 3), flaw="friction"),
    "deadband": Fault("input_deadband", (1, 3), flaw="deadband"),
    "lag": Fault("input_lag", (0.03, 0.08), flaw="lag"),
    "pendulum": Fault("plant_weight", (3, 10), flaw="gravity"),
}

MIXES = (
    ("friction", "degrees"),
    ("friction", "rate filtered"),
    ("friction", "force filtered"),
    ("deadband", "rate filtered"),
    ("lag", "rate filtered"),
    ("tool", "both filtered"),
    ("wraps", "all degrees"),
    ("wraps", "rate filtered"),
    ("force reversed", "degrees", "rate filtered"),
)


class Outcome(NamedTuple):
    """The summaries of a replay as recorded, and of one with the settings of its findings."""

    first: dict
    second: dict


def codes(summary: dict) -> set[str]:
    """Return the codes of a summary's findings."""
    return {finding["code"] for finding in summary["findings"]}


def record(rig: Rig, names: Sequence[str], seed: int, rate: int = 100) -> Signals:
    """Return the samples of a trial with these faults, each of a random size."""
    random = np.random.default_rng([seed, 2])
    faults = [(FAULTS[name], random.uniform(*FAULTS[name].sizes)) for name in names]
    signals = rigs.play(rig, seed, Flaw(**{each.flaw: size for each, size in faults if each.flaw}))
    for fault, size in faults:
        if fault.before_sampling:
            signals = signals | fault.before_sampling(rig, signals, size)
    samples = rigs.measure(rig, signals, seed, rate)
    for fault, size in faults:
        if fault.after_sampling:
            samples = samples | fault.after_sampling(rig, samples, size)
    return samples


def follow_advice(folder: Path, rig: Rig, samples: Signals, rate: int = 100) -> Outcome:
    """Replay the samples, and again with all settings as a script would apply them."""
    log = rigs.write_log(folder / "log.csv", rig, samples, rate)
    game = rigs.write_game(folder / "game.yaml", rig)
    options = ReplayOptions(report=False)
    first = replay(log, load_game(game), folder / "first", options)
    overrides = [
        f"{key}={json.dumps(value)}"
        for finding in first["findings"]
        for key, value in finding["settings"].items()
    ]
    if not overrides:
        return Outcome(first, first)
    return Outcome(first, replay(log, load_game(game, overrides), folder / "second", options))


def report(seeds: int = 4) -> Iterator[str]:
    """Yield the lines of the table, from so many trials on the wheel for each fault and mix."""
    yield header("faults", "named", "costs not void", "RMS z", "largest z")
    for names in ((), *((name,) for name in FAULTS), *MIXES):
        expected = {FAULTS[name].code for name in names}
        with tempfile.TemporaryDirectory() as folder:
            trials = (record(rigs.WHEEL, names, seed) for seed in range(seeds))
            outcomes = [follow_advice(Path(folder), rigs.WHEEL, samples) for samples in trials]
        named = sum(codes(each.first) - {"costs_meaningless"} == expected for each in outcomes)
        valid = sum("costs_meaningless" not in codes(each.second) for each in outcomes)
        scores = np.array([rigs.z_scores(rigs.WHEEL, each.second) for each in outcomes])
        yield row(
            ", ".join(names) or "none",
            f"{named} of {seeds}",
            f"{valid} of {seeds}",
            f"{np.sqrt(np.mean(scores**2)):.1f}",
            f"{np.abs(scores).max():.1f}",
        )
